//! Asks every node that is up about its eviction.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use ringcache_client::internal::{Channel, is_denied};
use ringcache_proto::v1::StopRequest;
use ringcache_proto::v1::eviction_client::EvictionClient;
use tokio::time::{Instant, sleep, timeout};
use tonic::Code;

use crate::contact::Contacts;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{self, progress_bar};

/// Above the most that a node with the most shards can have recorded.
const MAX_MESSAGE_BYTES: usize = 2 << 30;

pub(crate) type Client = EvictionClient<Channel>;

pub(crate) struct Probe {
    /// Names this command's comparison or recording.
    pub(crate) id: u64,
    pub(crate) settings: BTreeMap<String, String>,
    nodes: Vec<(String, Client)>,
    timeout: Duration,
}

impl Probe {
    pub(crate) async fn connect(context: &Context) -> Result<Self> {
        let status = Contacts::new(context).find().await?.status;
        if status.settings.is_empty() {
            return Err(Error::Unreachable(format!("{} has not joined a cluster yet", status.answered_by)));
        }
        let mut nodes = Vec::new();
        for node in status.nodes.into_iter().filter(|node| node.state != "down") {
            match timeout(context.timeout, context.dialer().dial(&node.address)).await {
                Ok(Ok(channel)) => {
                    nodes.push((node.name, Client::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES)))
                }
                _ => leave_out(&node.name, "it cannot be reached"),
            }
        }
        Ok(Self { id: rand::random(), settings: status.settings, nodes, timeout: context.timeout })
    }

    /// The nodes' answers. One that gives none is left out from then on, with a warning.
    pub(crate) async fn ask<T>(
        &mut self,
        call: impl AsyncFn(Client) -> tonic::Result<tonic::Response<T>>,
    ) -> Result<Vec<T>> {
        let calls = self.nodes.iter().map(|(_, client)| timeout(self.timeout, call(client.clone())));
        let (results, mut answers, mut refusal) = (join_all(calls).await, Vec::new(), None);
        for ((name, client), result) in std::mem::take(&mut self.nodes).into_iter().zip(results) {
            match result.unwrap_or_else(|_| Err(tonic::Status::deadline_exceeded("it did not answer in time"))) {
                Ok(answer) => {
                    answers.push(answer.into_inner());
                    self.nodes.push((name, client));
                }
                Err(status) if status.code() == Code::InvalidArgument => {
                    refusal = Some(Error::Usage(status.message().into()))
                }
                Err(status) if status.code() == Code::FailedPrecondition => {
                    refusal = Some(Error::Refused(status.message().into()));
                }
                Err(status) if is_denied(&status) => refusal = Some(Error::denied(status.message())),
                Err(status) => leave_out(&name, status.message()),
            }
        }
        let silence =
            || answers.is_empty().then(|| Error::Unreachable("no node answers; see `cachectl status`".into()));
        refusal.or_else(silence).map_or(Ok(answers), Err)
    }

    /// Runs a step at each interval, until the time is up or the user interrupts, and then once more. The step says
    /// how things stand, or gives `None` to end early.
    pub(crate) async fn watch(
        &mut self,
        duration: Duration,
        interval: Duration,
        mut step: impl AsyncFnMut(&mut Self) -> Result<Option<String>>,
    ) -> Result<()> {
        let (bar, start) = (progress_bar(Some(duration.as_millis() as u64)), Instant::now());
        let (mut interrupt, mut is_over) = (std::pin::pin!(tokio::signal::ctrl_c()), false);
        let outcome = loop {
            match step(self).await {
                Ok(Some(message)) if !is_over => bar.set_message(message),
                outcome => break outcome.map(drop),
            }
            bar.set_position(start.elapsed().as_millis() as u64);
            is_over = tokio::select! {
                () = sleep(interval.min(duration.saturating_sub(start.elapsed()))) => start.elapsed() >= duration,
                _ = &mut interrupt => true,
            };
        };
        bar.finish_and_clear();
        // A node that does not hear this gives up by itself.
        let request = StopRequest { id: self.id };
        let _ = self.ask(async |mut node| node.stop(request).await).await;
        outcome
    }
}

fn leave_out(node: &str, why: &str) {
    output::complain(format_args!("warning: {node} is left out: {why}"));
}
