//! The global options, and the ways to the cluster and to the user that they describe.

use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use humantime::format_duration;
use ringcache_client::internal::{Channel, Dialer, dialer_of, is_denied};
use ringcache_client::{Ack, Client, ConnectOptions};
use ringcache_proto::SlotMap;
use ringcache_proto::v1::cluster_client::ClusterClient;
use ringcache_proto::v1::{GetSlotMapRequest, StatusRequest, StatusResponse};
use ringcache_store::SPREADABLE_DATABASES;
use tokio::time::timeout;

use crate::error::{Error, Result};
use crate::login::Login;
use crate::output::{self, Report};
use crate::parse;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Context {
    /// The gRPC address of a node, or several with commas between
    #[arg(long = "node", global = true, env = "RINGCACHE_NODE", value_name = "HOST:PORT")]
    #[arg(default_value = "127.0.0.1:7400", value_delimiter = ',', value_parser = parse::address)]
    pub(crate) nodes: Vec<String>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// Do not ask before a destructive step. Without a terminal, nothing is asked anyway
    #[arg(long, short, global = true)]
    pub(crate) yes: bool,
    /// The deadline for connecting, and for each request
    #[arg(long, global = true, value_name = "DURATION", default_value = "5s", value_parser = parse::duration)]
    pub(crate) timeout: Duration,
    /// The database, from 0 to 255
    #[arg(long, global = true, value_name = "N", default_value_t = 0)]
    pub(crate) db: u8,
    /// When requests are answered: sync waits for the followers [default: the database's or the cluster's setting]
    #[arg(long, global = true, value_name = "MODE", ignore_case = true)]
    #[arg(value_parser = PossibleValuesParser::new(["async", "sync"]).map(|mode| ack(&mode)))]
    pub(crate) ack: Option<Ack>,
    #[command(flatten)]
    pub(crate) login: Login,
    /// What `login` comes to, once its files have been read.
    #[arg(skip)]
    pub(crate) options: ConnectOptions,
}

impl Context {
    /// Connects the SDK, which needs a node that has joined a cluster. Every read goes to a node.
    pub(crate) async fn client(&self) -> Result<Client> {
        match timeout(self.timeout, self.options.clone().connect(&self.nodes)).await {
            Ok(Ok(client)) => {
                let client = client.with_timeout(self.timeout).with_database(self.db).with_local_reads(false);
                Ok(self.ack.map(|ack| client.with_ack(ack)).unwrap_or(client))
            }
            Ok(Err(ringcache_client::Error::Unavailable(reason))) => Err(no_node(&reason)),
            Ok(Err(error)) => Err(error.into()),
            Err(_) => Err(Error::Unreachable(format!(
                "no slot map from {} within {}; `cachectl status` shows whether it has joined a cluster",
                self.nodes.join(", "),
                format_duration(self.timeout)
            ))),
        }
    }

    pub(crate) async fn status(&self) -> Result<StatusResponse> {
        self.ask(async |channel| ClusterClient::new(channel).status(StatusRequest::default()).await).await
    }

    /// Counts the keys of each database that the cluster has, in order of number.
    pub(crate) async fn database_sizes(&self, cache: &Client) -> Result<Vec<u64>> {
        let last = if self.status().await?.feature_level < 2 { SPREADABLE_DATABASES - 1 } else { u8::MAX };
        let mut sizes: Vec<u64> = Vec::new();
        for db in 0..=last {
            sizes.push(cache.with_database(db).db_size().await?);
        }
        Ok(sizes)
    }

    pub(crate) async fn slot_map(&self) -> Result<SlotMap> {
        let map =
            self.ask(async |channel| ClusterClient::new(channel).get_slot_map(GetSlotMapRequest::default()).await);
        SlotMap::try_from(map.await?).map_err(|error| Error::Refused(error.to_string()))
    }

    /// The answer of the first listed node that gives one. All are asked at once, so `call` must change nothing.
    pub(crate) async fn ask<T>(&self, call: impl AsyncFn(Channel) -> tonic::Result<tonic::Response<T>>) -> Result<T> {
        let mut answers: FuturesOrdered<_> = self.nodes.iter().map(|node| self.ask_node(node, &call)).collect();
        let mut reasons = Vec::new();
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(answer) => return Ok(answer),
                Err(Error::Unreachable(reason)) => reasons.push(reason),
                Err(refusal) => return Err(refusal),
            }
        }
        Err(no_node(&reasons.join("; ")))
    }

    /// `Error::Unreachable` says only why this node gave no answer.
    pub(crate) async fn ask_node<T>(
        &self,
        node: &str,
        call: impl AsyncFn(Channel) -> tonic::Result<tonic::Response<T>>,
    ) -> Result<T> {
        let dialer = self.dialer();
        let failed = |status: tonic::Status| match is_denied(&status) {
            true => Error::denied(status.message()),
            false => Error::Unreachable(dialer.explain(node, &status)),
        };
        let answer = async {
            let channel = dialer.dial(node).await.map_err(Error::Unreachable)?;
            call(channel).await.map(tonic::Response::into_inner).map_err(failed)
        };
        let silent =
            |_| Err(Error::Unreachable(format!("{node} did not answer within {}", format_duration(self.timeout))));
        timeout(self.timeout, answer).await.unwrap_or_else(silent)
    }

    pub(crate) fn dialer(&self) -> Dialer {
        dialer_of(&self.options)
    }

    pub(crate) fn print(&self, report: &impl Report) -> Result<()> {
        output::print(report, self.json)
    }
}

fn ack(mode: &str) -> Ack {
    if mode.eq_ignore_ascii_case("sync") { Ack::Sync } else { Ack::Async }
}

pub(crate) fn no_node(reason: &str) -> Error {
    Error::Unreachable(format!("{reason}; check that a node is running and that --node is its gRPC address"))
}
