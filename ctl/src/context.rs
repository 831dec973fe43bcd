//! The global options, and the ways to the cluster and to the user that they describe.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use humantime::format_duration;
use ringcache_client::Client;
use ringcache_client::internal::dial;
use tokio::time::timeout;
use tonic::transport::Channel;

use crate::error::{Error, Result};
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
    /// The deadline for connecting, and for each request
    #[arg(long, global = true, value_name = "DURATION", default_value = "5s", value_parser = parse::duration)]
    pub(crate) timeout: Duration,
    /// The database, from 0 to 15
    #[arg(long, global = true, value_name = "N", default_value_t = 0)]
    #[arg(value_parser = clap::value_parser!(u8).range(..=15))]
    pub(crate) db: u8,
}

impl Context {
    /// Connects the SDK, which needs a node that has joined a cluster.
    pub(crate) async fn client(&self) -> Result<Client> {
        match timeout(self.timeout, Client::connect(&self.nodes)).await {
            Ok(Ok(client)) => Ok(client.with_timeout(self.timeout).with_database(self.db)),
            Ok(Err(ringcache_client::Error::Unavailable(reason))) => Err(no_node(&reason)),
            Ok(Err(error)) => Err(error.into()),
            Err(_) => Err(Error::Unreachable(format!(
                "no slot map from {} within {}; `cachectl status` shows whether it has joined a cluster",
                self.nodes.join(", "),
                format_duration(self.timeout)
            ))),
        }
    }

    /// The answer of the first listed node that gives one. All are asked at once, so `call` must change nothing.
    pub(crate) async fn ask<T>(&self, call: impl AsyncFn(Channel) -> tonic::Result<tonic::Response<T>>) -> Result<T> {
        let ask_one = async |node: &String| {
            let answer = async {
                let not_a_node =
                    |status: tonic::Status| format!("{node} did not answer as a node: {}", status.message());
                call(dial(node).await?).await.map_err(not_a_node)
            };
            let silent = |_| Err(format!("{node} did not answer within {}", format_duration(self.timeout)));
            timeout(self.timeout, answer).await.unwrap_or_else(silent)
        };
        let mut answers: FuturesOrdered<_> = self.nodes.iter().map(ask_one).collect();
        let mut reasons = Vec::new();
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(response) => return Ok(response.into_inner()),
                Err(reason) => reasons.push(reason),
            }
        }
        Err(no_node(&reasons.join("; ")))
    }

    pub(crate) fn print(&self, report: &impl Report) -> Result<()> {
        output::print(report, self.json)
    }
}

fn no_node(reason: &str) -> Error {
    Error::Unreachable(format!("{reason}; check that a node is running and that --node is its gRPC address"))
}
