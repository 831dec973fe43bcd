//! Holds and finishes the commands of a gRPC message that could not be answered at once.

use std::time::Instant;

use prost::Message;
use ringcache_base::{Error, Front};
use ringcache_engine::replication::Ticket;
use ringcache_proto::v1::{Command, Reply};

use crate::frontend::Frontend;

#[derive(Default)]
pub(super) struct Deferred {
    pub(super) since: Option<Instant>,
    pub(super) commands: Vec<Command>,
    /// These replies wait for followers to confirm a write. Each of `tickets` carries its reply's index in this list.
    pub(super) unconfirmed: Vec<Reply>,
    pub(super) tickets: Vec<(usize, Ticket)>,
}

impl Deferred {
    /// Returns how many replies the client is still owed.
    pub(super) fn len(&self) -> usize {
        self.commands.len() + self.unconfirmed.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.commands.iter().map(Message::encoded_len).chain(self.unconfirmed.iter().map(Message::encoded_len)).sum()
    }

    /// Removes and returns the blocking commands, which may wait indefinitely.
    pub(super) fn take_blocking(&mut self, frontend: &Frontend) -> Vec<Command> {
        let table = frontend.dispatcher().table();
        self.commands
            .extract_if(.., |command| table.resolve(&command.args).is_ok_and(|spec| spec.wait(&command.args).is_some()))
            .collect()
    }

    pub(super) async fn finish(mut self, frontend: &Frontend, done: impl Fn(Reply) + Send + Sync) {
        let record = |commands: usize| {
            if let Some(since) = self.since {
                frontend.latencies.record(Front::Grpc, since, commands);
            }
        };
        let table = frontend.dispatcher().table();
        let is_timed = |command: &Command| table.resolve(&command.args).is_ok_and(|spec| !spec.may_wait(&command.args));
        let pending: Vec<(u64, bool)> = self.commands.iter().map(|command| (command.id, is_timed(command))).collect();
        let routed = frontend.router.run_all(self.commands, |index, value| {
            let (id, is_timed) = pending[index];
            record(is_timed.into());
            done(Reply { id, value: Some(value) });
        });
        let confirmed = async {
            for index in frontend.router.confirm(self.tickets).await {
                self.unconfirmed[index].value = Some(Error::UNCONFIRMED.into());
            }
            record(self.unconfirmed.len());
            self.unconfirmed.into_iter().for_each(&done);
        };
        tokio::join!(routed, confirmed);
    }
}
