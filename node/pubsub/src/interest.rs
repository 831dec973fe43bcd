//! Tracks what each peer has yet to hear about this node's subscriptions, and how much it has confirmed.
//!
//! Changes are numbered. A peer is sent a changed topic's present count, so many changes to one topic cost one entry.

use std::time::Duration;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use ringcache_cluster::{Incarnation, Settings, Views};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::Topic;

/// An announcement takes no more topics once they cost this much.
const ANNOUNCEMENT_BYTES: usize = 256 << 10;

pub(crate) struct Interest {
    state: Mutex<State>,
    max_unsent_bytes: usize,
    changed: Notify,
    confirmation: Notify,
}

#[derive(Default)]
struct State {
    last_change: u64,
    peers: HashMap<Incarnation, Peer>,
}

#[derive(Default)]
struct Peer {
    /// These changed topics have not been sent yet. It is `None` while the peer has no feed, or has fallen so far
    /// behind that its feed must start again.
    unsent: Option<HashSet<Topic>>,
    unsent_bytes: usize,
    confirmed: u64,
    /// A subscriber has timed out waiting for this peer. No other subscriber waits for the peer until it confirms
    /// something.
    is_late: bool,
    /// This is the last change for which subscribers went ahead without this peer's confirmation.
    skipped: u64,
}

pub(crate) struct Announcement {
    pub(crate) topics: Vec<Topic>,
    /// After this announcement the peer is up to date with this change. It is `None` if more topics are to follow.
    pub(crate) completes: Option<u64>,
}

impl Peer {
    fn note(&mut self, topic: &Topic) {
        if self.unsent.as_mut().is_some_and(|unsent| unsent.insert(topic.clone())) {
            self.unsent_bytes += topic.cost();
        }
    }
}

impl Interest {
    pub(crate) fn new(max_unsent_bytes: usize) -> Self {
        Self { state: Mutex::default(), max_unsent_bytes, changed: Notify::new(), confirmation: Notify::new() }
    }

    pub(crate) async fn await_change_after(&self, change: u64) {
        loop {
            let changed = self.changed.notified();
            if self.state.lock().last_change > change {
                return;
            }
            changed.await;
        }
    }

    /// Queues a changed topic for every peer, and returns the change's number. The registry must already have the
    /// change.
    pub(crate) fn note_change(&self, topic: &Topic) -> u64 {
        let mut state = self.state.lock();
        for peer in state.peers.values_mut() {
            peer.note(topic);
            peer.unsent.take_if(|_| peer.unsent_bytes > self.max_unsent_bytes);
        }
        state.last_change += 1;
        self.changed.notify_waiters();
        state.last_change
    }

    /// Resets a peer's state, and queues every topic for it. `topics` is called under the lock, so that no concurrent
    /// change is missed.
    pub(crate) fn open(&self, peer: Incarnation, topics: impl FnOnce() -> Vec<Topic>) {
        let mut state = self.state.lock();
        let peer = state.peers.entry(peer).or_default();
        *peer = Peer { unsent: Some(HashSet::new()), is_late: peer.is_late, ..Peer::default() };
        topics().iter().for_each(|topic| peer.note(topic));
    }

    /// Notes that the peer's feed has ended. Returns whether the peer had confirmed anything.
    pub(crate) fn close(&self, peer: Incarnation) -> bool {
        let mut state = self.state.lock();
        let peer = state.peers.entry(peer).or_default();
        std::mem::replace(peer, Peer { is_late: peer.is_late, ..Peer::default() }).confirmed > 0
    }

    pub(crate) fn forget(&self, peer: Incarnation) {
        self.state.lock().peers.remove(&peer);
    }

    /// Returns what to tell the peer next, or `None` if its feed must start again.
    pub(crate) fn take(&self, peer: Incarnation) -> Option<Announcement> {
        let State { last_change, peers } = &mut *self.state.lock();
        let peer = peers.get_mut(&peer)?;
        let (unsent, mut bytes) = (peer.unsent.as_mut()?, 0);
        let mut topics: Vec<Topic> = Vec::new();
        for topic in unsent.extract_if(|_| true) {
            bytes += topic.cost();
            topics.push(topic);
            if bytes >= ANNOUNCEMENT_BYTES {
                break;
            }
        }
        peer.unsent_bytes -= bytes;
        if unsent.is_empty() {
            unsent.shrink_to(16);
        }
        Some(Announcement { topics, completes: unsent.is_empty().then_some(*last_change) })
    }

    /// Records a peer's confirmation. Returns whether subscribers had gone ahead without it.
    pub(crate) fn confirm(&self, peer: Incarnation, change: u64) -> bool {
        let State { last_change, peers } = &mut *self.state.lock();
        let peer = peers.entry(peer).or_default();
        if std::mem::take(&mut peer.is_late) {
            peer.skipped = *last_change;
        }
        self.confirmation.notify_waiters();
        std::mem::replace(&mut peer.confirmed, change) < peer.skipped
    }

    /// Waits, for a bounded time, until every peer that is up has confirmed the change. A peer that is paused gets
    /// declared down, which ends the wait well before the timeout.
    pub(crate) async fn await_peers(&self, views: &Views, change: u64) {
        let all_confirmed = async {
            let mut changes = views.changes();
            loop {
                let confirmation = self.confirmation.notified();
                if self.awaited(views, change).is_empty() {
                    return;
                }
                tokio::select! {
                    () = confirmation => {}
                    () = changes.next() => {}
                }
            }
        };
        if timeout(Duration::from_millis(views.settings(Settings::hold_ms)), all_confirmed).await.is_err() {
            for peer in self.awaited(views, change) {
                tracing::warn!(peer = peer.0, "a node has not confirmed a subscription, which may miss its messages");
                self.state.lock().peers.entry(peer).or_default().is_late = true;
            }
        }
    }

    fn awaited(&self, views: &Views, change: u64) -> Vec<Incarnation> {
        let (Some(view), state) = (views.get(), self.state.lock()) else { return Vec::new() };
        let is_done = |peer| state.peers.get(&peer).is_some_and(|peer| peer.is_late || peer.confirmed >= change);
        view.map
            .members
            .keys()
            .copied()
            .filter(|&peer| peer != view.me && view.map.is_up(peer) && !is_done(peer))
            .collect()
    }
}
