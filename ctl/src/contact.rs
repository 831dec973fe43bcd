//! Stays in touch with a cluster whose nodes come and go, the ones given with `--node` included.

use std::collections::VecDeque;
use std::error::Error as _;
use std::time::Duration;

use ringcache_client::internal::Channel;
use ringcache_proto::v1::admin_client::AdminClient;
use ringcache_proto::v1::cluster_client::ClusterClient;
use ringcache_proto::v1::{StatusRequest, StatusResponse};
use tokio::time::timeout;
use tonic::Code;

use crate::context::{Context, no_node};
use crate::error::{Error, Result};

/// A node may work on a call for this many failure timeouts: a few to outlast an election, and most for a recovery.
const FAILURE_TIMEOUTS_PER_CALL: u32 = 12;
/// For a node that has not joined, and so lists no settings.
const DEFAULT_FAILURE_TIMEOUT: Duration = Duration::from_secs(1);

/// The given nodes, and every member that they have named.
pub(crate) struct Contacts<'a> {
    context: &'a Context,
    /// The next to be asked is first.
    addresses: VecDeque<String>,
    /// Zero until a node has told. After that, an address that has passed to another cluster is passed over.
    cluster_id: u64,
}

/// A node that has just answered.
pub(crate) struct Contact {
    pub(crate) status: StatusResponse,
    channel: Channel,
    timeout: Duration,
}

impl<'a> Contacts<'a> {
    pub(crate) fn new(context: &'a Context) -> Self {
        Self { context, addresses: context.nodes.iter().cloned().collect(), cluster_id: 0 }
    }

    /// Keeps to one node for as long as it answers and is in touch with a leader.
    pub(crate) async fn find(&mut self) -> Result<Contact> {
        let status = async |channel: Channel| {
            let response = ClusterClient::new(channel.clone()).status(StatusRequest::default()).await?;
            Ok(response.map(|status| Contact { status, channel, timeout: self.context.timeout }))
        };
        let mut reasons = Vec::new();
        for _ in 0..self.addresses.len() {
            match self.context.ask_node(&self.addresses[0], &status).await {
                Ok(contact) if [0, contact.status.cluster_id].contains(&self.cluster_id) => {
                    self.learn(&contact.status);
                    return Ok(contact);
                }
                Ok(_) => reasons.push(format!("{} is no longer in the cluster", self.addresses[0])),
                Err(Error::Unreachable(reason)) => reasons.push(reason),
                Err(refusal) => return Err(refusal),
            }
            self.addresses.rotate_left(1);
        }
        Err(no_node(&reasons.join("; ")))
    }

    /// Has the next [`find`](Self::find) start with another node.
    pub(crate) fn move_on(&mut self) {
        self.addresses.rotate_left(1);
    }

    fn learn(&mut self, status: &StatusResponse) {
        self.cluster_id = status.cluster_id;
        for node in &status.nodes {
            if !self.addresses.contains(&node.address) {
                self.addresses.push_back(node.address.clone());
            }
        }
        if status.leader.is_empty() {
            self.move_on();
        }
    }
}

impl Contact {
    pub(crate) async fn admin<T>(
        &self,
        call: impl AsyncFnOnce(AdminClient<Channel>) -> tonic::Result<tonic::Response<T>>,
    ) -> Result<T> {
        let failure_timeout = self.status.settings.get("failure-timeout");
        let failure_timeout = failure_timeout.and_then(|text| humantime::parse_duration(text).ok());
        let deadline = self.timeout + FAILURE_TIMEOUTS_PER_CALL * failure_timeout.unwrap_or(DEFAULT_FAILURE_TIMEOUT);
        let reason = match timeout(deadline, call(AdminClient::new(self.channel.clone()))).await {
            Ok(Ok(response)) => return Ok(response.into_inner()),
            // A status that came from the node itself has no source.
            Ok(Err(status)) if status.source().is_some() => status.message().to_owned(),
            Ok(Err(status)) if status.code() == Code::Unavailable => {
                return Err(Error::Unreachable(status.message().into()));
            }
            Ok(Err(status)) if status.code() == Code::Unimplemented => {
                return Err(Error::Refused("the node lacks this command; use its release of cachectl".into()));
            }
            Ok(Err(status)) => return Err(Error::Refused(status.message().into())),
            Err(_) => format!("no reply within {}", humantime::format_duration(deadline)),
        };
        let name = &self.status.answered_by;
        Err(Error::Unreachable(format!("lost touch with {name}: {reason}; it is safe to run the command again")))
    }
}
