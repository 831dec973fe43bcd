//! Sends a round's parts to their primaries, and waits for the answers.
//!
//! In a whole database, and with `sync`, a forwarded write has a lane. If its primary fails, it is then sent to the next
//! one, which knows whether it has run.

use std::sync::Arc;

use bytes::Bytes;
use hashbrown::HashSet;
use ringcache_base::{Error, clock};
use ringcache_client::internal::{Link, Pending};
use ringcache_cluster::{Incarnation, View};
use ringcache_commands::Handler;
use ringcache_proto::v1::ErrorCode;

use super::job::{Job, Part};
use super::{Done, Round, Scatter, unknown};
use crate::confirm::confirm;

/// At most this much goes to one primary in a round, unless a single part is larger. The primary would break the
/// stream, which others share, over a message that is too large.
const MESSAGE_BYTES: usize = 96 << 20;

/// Tracks one message on its way to a primary.
struct Sent {
    primary: Incarnation,
    link: Arc<Link>,
    parts: Vec<Part>,
    replies: Vec<Pending>,
}

impl Scatter<'_> {
    pub(super) async fn finish_round(&mut self, view: &View, mut round: Round, done: &mut Done<'_>) {
        let sent_at = clock::monotonic();
        let mut sent: Vec<Sent> = Vec::new();
        for (primary, mut parts) in round.outbound {
            let mut bytes = 0;
            let fitting = parts.iter().take_while(|part| {
                bytes += part.args.iter().map(|arg| arg.len() + size_of::<Bytes>()).sum::<usize>();
                bytes <= MESSAGE_BYTES
            });
            let fitting = fitting.count().max(1);
            round.held.extend(parts.split_off(fitting));
            self.assign_lanes(view, &mut parts);
            let link = self.forwarder.link_to(primary, &view.map);
            let replies =
                link.send_together(parts.iter().map(|part| self.jobs[part.job].command(part)).collect()).await;
            sent.push(Sent { primary, link, parts, replies });
        }
        if !round.tickets.is_empty() {
            for index in confirm(&self.executor.replicator, view.map.settings.hold_ms(), round.tickets).await {
                round.unconfirmed[index].1 = Error::UNCONFIRMED.into();
            }
            round.unconfirmed.into_iter().for_each(|(part, value)| self.complete(&part, Some(value), done));
        }
        for Sent { primary, link, parts, replies } in sent {
            let written = self.written_slots(&parts);
            for (mut part, reply) in parts.into_iter().zip(replies) {
                let value = self.forwarder.await_reply(primary, &link, reply).await;
                match value.as_error().map(|error| (error.code(), &error.message)) {
                    Some((ErrorCode::Moved | ErrorCode::Unavailable, _)) => self.pending.push_back(part),
                    Some((_, why)) if *why == Error::REPLY_LOST.message => self.complete(&part, Some(value), done),
                    // A read that is run again must not see a write that was sent after it.
                    Some((ErrorCode::OutcomeUnknown, _))
                        if part.lane.is_none() && !written.contains(&part.slots.start) =>
                    {
                        self.pending.push_back(part)
                    }
                    Some((ErrorCode::OutcomeUnknown, _)) if part.lane.is_some() => {
                        part.in_doubt_since.get_or_insert((view.map.version, sent_at));
                        self.pending.push_back(part);
                    }
                    Some((ErrorCode::OutcomeUnknown, why)) => self.complete(&part, Some(unknown(why)), done),
                    _ => self.complete(&part, Some(value), done),
                }
            }
        }
        self.pending.extend(round.held);
    }

    fn written_slots(&self, parts: &[Part]) -> HashSet<u16> {
        parts.iter().filter(|part| self.jobs[part.job].writes()).map(|part| part.slots.start).collect()
    }

    /// Gives a lane to each part that should survive a failover, and that could not simply be run again.
    fn assign_lanes(&self, view: &View, parts: &mut [Part]) {
        let wants_lane = |job: &Job| {
            matches!(job.spec.handler, Handler::Keyed(..))
                && job.options.request.is_none()
                && (job.options.is_sync(view) || view.layout.home_of(job.options.db).is_some())
        };
        if parts.iter().any(|part| wants_lane(&self.jobs[part.job])) {
            let written = self.written_slots(parts);
            for part in parts.iter_mut().filter(|part| part.lane.is_none() && written.contains(&part.slots.start)) {
                part.lane = wants_lane(&self.jobs[part.job]).then(|| self.forwarder.lanes.take(view)).flatten();
            }
        }
    }
}
