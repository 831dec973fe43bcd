//! The `Cache` service translates each typed call into a command of the command table, and runs it.

use std::sync::Arc;

use bytes::Bytes;
use ringcache_net::MemoryCharge;
use ringcache_proto::v1::set_request::Condition;
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{self, Command, ErrorCode, Value, cache_server};
use tonic::codegen::BoxStream;
use tonic::{Code, Request, Response, Status, Streaming};

use super::dispatch::{self, Dispatch};
use super::gate::{caller_of, client_of};
use super::{Answer, bodies, pipeline};
use crate::frontend::Frontend;

pub(crate) struct CacheService {
    pub(crate) frontend: Arc<Frontend>,
}

impl CacheService {
    async fn run(
        &self,
        dispatch: Dispatch,
        name: &'static str,
        args: Vec<Bytes>,
        database: u32,
        ack: i32,
    ) -> Result<Value, Status> {
        let command =
            Command { args: [name.into()].into_iter().chain(args).collect(), database, ack, ..Default::default() };
        let value = dispatch::execute(&self.frontend, dispatch, command).await;
        let Some(error) = value.as_error() else { return Ok(value) };
        let code = match error.code() {
            ErrorCode::Rejected => Code::InvalidArgument,
            ErrorCode::Denied => Code::PermissionDenied,
            ErrorCode::OutOfMemory => Code::ResourceExhausted,
            ErrorCode::Moved | ErrorCode::Unavailable | ErrorCode::TooFewCopies => Code::Aborted,
            _ => Code::Unknown,
        };
        Err(Status::new(code, &error.message))
    }
}

#[tonic::async_trait]
impl cache_server::Cache for CacheService {
    async fn get(&self, request: Request<v1::GetRequest>) -> Answer<v1::GetResponse> {
        let (dispatch, _charge) = begin_call(&request)?;
        let v1::GetRequest { key, database, ack } = request.into_inner();
        let mut pair = self.run(dispatch, "GETPTTL", vec![key], database, ack).await?.into_items().into_iter();
        let value = pair.next().and_then(data);
        let ttl_ms = pair.next().and_then(|ttl| integer(ttl).try_into().ok());
        Ok(Response::new(v1::GetResponse { value, ttl_ms }))
    }

    async fn multi_get(&self, request: Request<v1::MultiGetRequest>) -> Answer<v1::MultiGetResponse> {
        let (dispatch, _charge) = begin_call(&request)?;
        let v1::MultiGetRequest { keys, database, ack } = request.into_inner();
        let values =
            if keys.is_empty() { Value::default() } else { self.run(dispatch, "MGET", keys, database, ack).await? };
        let items =
            values.into_items().into_iter().map(|value| v1::multi_get_response::Item { value: data(value) }).collect();
        Ok(Response::new(v1::MultiGetResponse { items }))
    }

    async fn set(&self, request: Request<v1::SetRequest>) -> Answer<v1::SetResponse> {
        let (dispatch, _charge) = begin_call(&request)?;
        let v1::SetRequest { key, value, ttl_ms, database, ack, condition } = request.into_inner();
        let mut args = vec![key, value];
        if ttl_ms > 0 {
            args.extend(["PX".into(), number(ttl_ms)]);
        }
        match condition {
            Some(Condition::IfAbsent(true)) => args.push("NX".into()),
            Some(Condition::IfPresent(true)) => args.push("XX".into()),
            Some(Condition::IfEqual(expected)) => args.extend(["IFEQ".into(), expected]),
            _ => {}
        }
        let stored = matches!(self.run(dispatch, "SET", args, database, ack).await?.kind, Some(Kind::Status(_)));
        Ok(Response::new(v1::SetResponse { stored }))
    }

    async fn delete(&self, request: Request<v1::DeleteRequest>) -> Answer<v1::DeleteResponse> {
        let (dispatch, _charge) = begin_call(&request)?;
        let v1::DeleteRequest { keys, database, ack } = request.into_inner();
        let deleted = if keys.is_empty() { 0 } else { integer(self.run(dispatch, "DEL", keys, database, ack).await?) };
        Ok(Response::new(v1::DeleteResponse { deleted: deleted.unsigned_abs() }))
    }

    async fn increment(&self, request: Request<v1::IncrementRequest>) -> Answer<v1::IncrementResponse> {
        let (dispatch, _charge) = begin_call(&request)?;
        let v1::IncrementRequest { key, by, database, ack } = request.into_inner();
        let value = integer(self.run(dispatch, "INCRBY", vec![key, number(by.unwrap_or(1))], database, ack).await?);
        Ok(Response::new(v1::IncrementResponse { value }))
    }

    async fn expire(&self, request: Request<v1::ExpireRequest>) -> Answer<v1::ExpireResponse> {
        let (dispatch, _charge) = begin_call(&request)?;
        let v1::ExpireRequest { key, ttl_ms, database, ack } = request.into_inner();
        let (name, args) = match ttl_ms {
            Some(ttl_ms) => ("PEXPIRE", vec![key, number(ttl_ms)]),
            None => ("PERSIST", vec![key]),
        };
        Ok(Response::new(v1::ExpireResponse {
            changed: integer(self.run(dispatch, name, args, database, ack).await?) != 0,
        }))
    }

    async fn execute(&self, request: Request<Command>) -> Answer<Value> {
        let (dispatch, _charge) = begin_call(&request)?;
        Ok(Response::new(dispatch::execute(&self.frontend, dispatch, request.into_inner()).await))
    }

    async fn pipeline(
        &self,
        request: Request<Streaming<v1::PipelineRequest>>,
    ) -> Answer<BoxStream<v1::PipelineResponse>> {
        Ok(Response::new(pipeline::serve(
            self.frontend.clone(),
            caller_of(&request),
            client_of(&request)?,
            request.into_inner(),
        )))
    }
}

/// Returns the dispatch that will run the call, and a charge for the request's memory. The caller keeps the charge
/// until the call ends.
fn begin_call(request: &Request<impl prost::Message>) -> Result<(Dispatch, Option<MemoryCharge>), Status> {
    let client = client_of(request)?;
    let charge = bodies::charge_if_large(&client, request.get_ref().encoded_len());
    Ok((Dispatch::new(caller_of(request), client), charge))
}

fn number(number: impl ToString) -> Bytes {
    number.to_string().into()
}

fn data(value: Value) -> Option<Bytes> {
    if let Some(Kind::Data(data)) = value.kind { Some(data) } else { None }
}

fn integer(value: Value) -> i64 {
    value.as_integer().unwrap_or(0)
}
