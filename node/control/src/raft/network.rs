//! Sends and answers Raft's calls between nodes.

use std::sync::Arc;

use openraft::EmptyNode;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::v2::RaftNetworkV2;
use openraft::network::{RPCOption, RaftNetworkFactory};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use ringcache_cluster::NodeId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::records::{Entry, LogId, Snapshot, Vote};
use super::{Consensus, Types};
use crate::peer::Peers;

#[derive(Serialize, Deserialize)]
pub(crate) enum RaftRequest {
    Append { vote: Vote, previous: Option<LogId>, entries: Vec<Entry>, committed: Option<LogId> },
    Vote { vote: Vote, last: Option<LogId>, is_transfer: bool, is_pre_vote: bool },
    Snapshot { vote: Vote, snapshot: Snapshot },
    Transfer { vote: Vote, to: NodeId, last: Option<LogId> },
}

/// This serializes like `Request::Raft`, which is what the callee reads it as.
#[derive(Serialize)]
enum Call {
    Raft(RaftRequest),
}

#[derive(Serialize, Deserialize)]
enum Appended {
    All,
    UpTo(Option<LogId>),
    Conflict,
    HigherVote(Vote),
}

#[derive(Serialize, Deserialize)]
struct Voted {
    vote: Vote,
    granted: bool,
    last: Option<LogId>,
}

pub(super) struct Network(pub(super) Arc<Peers>);

pub(super) struct Client {
    peers: Arc<Peers>,
    to: NodeId,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, to: NodeId, _: &EmptyNode) -> Client {
        Client { peers: self.0.clone(), to }
    }
}

impl Client {
    async fn call<R: DeserializeOwned>(
        &self,
        request: RaftRequest,
        option: &RPCOption,
    ) -> Result<R, Unreachable<Types>> {
        self.peers
            .call(self.to, &Call::Raft(request), option.hard_ttl())
            .await
            .map_err(|error| Unreachable::new(&error))
    }

    async fn ask_vote(
        &self,
        rpc: VoteRequest<Types>,
        is_pre_vote: bool,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let (vote, last) = (rpc.vote.into(), rpc.last_log_id.map(Into::into));
        let voted: Voted = self
            .call(RaftRequest::Vote { vote, last, is_transfer: rpc.leadership_transfer, is_pre_vote }, &option)
            .await?;
        Ok(VoteResponse::new(VoteOf::<Types>::from(voted.vote), voted.last.map(Into::into), voted.granted))
    }
}

impl RaftNetworkV2<Types> for Client {
    type SnapshotData = Snapshot;

    async fn append_entries(
        &mut self,
        rpc: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let request = RaftRequest::Append {
            vote: rpc.vote.into(),
            previous: rpc.prev_log_id.map(Into::into),
            entries: rpc.entries.into_iter().map(Into::into).collect(),
            committed: rpc.leader_commit.map(Into::into),
        };
        Ok(match self.call(request, &option).await? {
            Appended::All => AppendEntriesResponse::Success,
            Appended::UpTo(id) => AppendEntriesResponse::PartialSuccess(id.map(Into::into)),
            Appended::Conflict => AppendEntriesResponse::Conflict,
            Appended::HigherVote(vote) => AppendEntriesResponse::HigherVote(vote.into()),
        })
    }

    async fn vote(
        &mut self,
        rpc: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(rpc, false, option).await
    }

    async fn pre_vote(
        &mut self,
        rpc: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_vote(rpc, true, option).await
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, Snapshot>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        option: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let call = self.call::<Vote>(RaftRequest::Snapshot { vote: vote.into(), snapshot: snapshot.snapshot }, &option);
        tokio::select! {
            vote = call => Ok(SnapshotResponse::new(vote?.into())),
            closed = cancel => Err(closed.into()),
        }
    }

    async fn transfer_leader(
        &mut self,
        rpc: TransferLeaderRequest<Types>,
        option: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let (vote, last) = ((*rpc.from_leader()).into(), rpc.last_log_id().map(|&id| id.into()));
        Ok(Ok(self.call(RaftRequest::Transfer { vote, to: *rpc.to_node_id(), last }, &option).await?))
    }
}

impl Consensus {
    pub(crate) async fn answer(&self, request: RaftRequest) -> Result<serde_json::Value, String> {
        self.try_answer(request).await.map_err(|error| error.to_string())
    }

    async fn try_answer(
        &self,
        request: RaftRequest,
    ) -> Result<serde_json::Value, Box<dyn std::error::Error + Send + Sync>> {
        Ok(match request {
            RaftRequest::Append { vote, previous, entries, committed } => {
                let rpc = AppendEntriesRequest {
                    vote: vote.into(),
                    prev_log_id: previous.map(Into::into),
                    entries: entries.into_iter().map(Into::into).collect(),
                    leader_commit: committed.map(Into::into),
                };
                serde_json::to_value(match self.raft.append_entries(rpc).await? {
                    AppendEntriesResponse::Success => Appended::All,
                    AppendEntriesResponse::PartialSuccess(id) => Appended::UpTo(id.map(Into::into)),
                    AppendEntriesResponse::Conflict => Appended::Conflict,
                    AppendEntriesResponse::HigherVote(vote) => Appended::HigherVote(vote.into()),
                })?
            }
            RaftRequest::Vote { vote, last, is_transfer, is_pre_vote } => {
                let rpc = VoteRequest {
                    vote: vote.into(),
                    last_log_id: last.map(Into::into),
                    leadership_transfer: is_transfer,
                };
                let answer = if is_pre_vote { self.raft.pre_vote(rpc).await } else { self.raft.vote(rpc).await }?;
                let (vote, last) = (answer.vote.into(), answer.last_log_id.map(Into::into));
                serde_json::to_value(Voted { vote, granted: answer.vote_granted, last })?
            }
            RaftRequest::Snapshot { vote, snapshot } => {
                let snapshot = SnapshotOf::<Types, Snapshot> { meta: snapshot.meta(), snapshot };
                serde_json::to_value(Vote::from(self.raft.install_full_snapshot(vote.into(), snapshot).await?.vote))?
            }
            RaftRequest::Transfer { vote, to, last } => {
                self.raft
                    .handle_transfer_leader(TransferLeaderRequest::new(vote.into(), to, last.map(Into::into)))
                    .await??;
                serde_json::Value::Null
            }
        })
    }
}
