//! Snapshots on request. On a connection whose commands are forwarded, these commands cover every node that is up.

use std::sync::Arc;

use ringcache_base::{Error, Result};
use ringcache_cluster::Views;
use ringcache_proto::v1::Value;
use ringcache_proto::v1::value::Kind;

use crate::args::is;
use crate::handler::rows::*;
use crate::handler::{Flags, NodeInfo, Request, Storage};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Server", rows: &[
    waiting("save", 1, Flags::MAY_TAKE_LONG, awaited!(save; storage, node, views), "").needs(Need::Admin),
    waiting("bgsave", -1, NONE, awaited!(save_in_background; storage, node, views), "[SCHEDULE]").needs(Need::Admin),
    waiting("lastsave", 1, FAST, awaited!(last_save; storage), ""),
] };

async fn save(request: Request<'_>, storage: &Arc<dyn Storage>, node: &NodeInfo, views: &Views) -> Result<Value> {
    check_can_save(node, views)?;
    let (saved, others) = tokio::join!(storage.save(), request.on_other_nodes());
    saved.map_err(|why| Error::rejected(format!("ERR {}: {why}", node.name)))?;
    Ok(first_error(others).unwrap_or(Kind::Status("OK".into()).into()))
}

async fn save_in_background(
    request: Request<'_>,
    storage: &Arc<dyn Storage>,
    node: &NodeInfo,
    views: &Views,
) -> Result<Value> {
    if request.args.len() > 2 || request.args.get(1).is_some_and(|word| !is(word, "schedule")) {
        return Err(Error::SYNTAX);
    }
    check_can_save(node, views)?;
    storage.request_snapshot();
    let others = request.on_other_nodes().await;
    Ok(first_error(others).unwrap_or(Kind::Status("Background saving started".into()).into()))
}

/// Replies with the earliest of the nodes' last save times, so that the answer advances only once every node has saved.
async fn last_save(request: Request<'_>, storage: &Arc<dyn Storage>) -> Result<Value> {
    let others = request.on_other_nodes().await;
    let own = storage.status().saved_at_s;
    Ok(Kind::Integer(others.iter().filter_map(Value::as_integer).fold(own as i64, i64::min)).into())
}

fn check_can_save(node: &NodeInfo, views: &Views) -> Result {
    if !node.disk.has_log && node.disk.snapshot_interval_s.is_none() {
        return Err(Error::rejected(format!("ERR {} keeps no keys on disk; start it with --persistence", node.name)));
    }
    views.get().map(drop).ok_or(Error::fixed("LOADING this node has not loaded its keys and joined yet"))
}

fn first_error(answers: Vec<Value>) -> Option<Value> {
    answers.into_iter().find(|answer| answer.as_error().is_some())
}
