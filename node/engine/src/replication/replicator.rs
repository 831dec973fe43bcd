//! Applies the map to this node's slots and links.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use ringcache_base::clock::Millis;
use ringcache_base::lock::{Rank, RankedMutex};
use ringcache_cluster::{ClusterMap, Health, Incarnation, Position, Report, Standing};
use ringcache_store::KeyHasher;
use tokio::sync::Notify;

use super::copier::Throttle;
use super::databases::DatabaseSizes;
use super::disk_health::DiskHealth;
use super::link::Link;
use super::roles::{Links, Roles};
use crate::copies::Role;
use crate::keyspace::Keyspace;
use crate::sink::drop_copy;

/// All links together may buffer one part in this many of the node's memory. Each link's buffer stays within the two
/// bounds below.
const BUFFER_SHARE: u64 = 16;
const MIN_BUFFER_BYTES: u64 = 128 << 10;
const MAX_BUFFER_BYTES: u64 = 16 << 20;

pub struct Replicator {
    pub keyspace: Arc<Keyspace>,
    /// This is signalled when a held request or a ticket may be able to go on.
    pub changed: Arc<Notify>,
    /// This is signalled when [`tick`](Self::tick) has work to do.
    pub wake: Notify,
    pub(super) map: ArcSwap<ClusterMap>,
    /// This is the node's incarnation, or zero while it is not in the map.
    me: AtomicU64,
    /// Every shard has applied this version of the map.
    version: AtomicU64,
    /// This is the latest epoch in which this node was made a primary. Peers with an older map get no lease.
    pub(super) fence: AtomicU64,
    /// Every follower that keeps up has what this node wrote before this version.
    pub(super) released: AtomicU64,
    /// Without new word from the Raft leader, this node serves nothing after this time.
    quorum_until: AtomicU64,
    is_retired: AtomicBool,
    pub(super) is_frozen: AtomicBool,
    /// These two count how many copies this node has been sent, and how many it already had from its disk.
    pub fetched_slots: AtomicU64,
    pub kept_slots: AtomicU64,
    pub(super) needs_review: AtomicBool,
    pub(super) is_taking: AtomicBool,
    pub(super) throttle: Mutex<Throttle>,
    /// The links change only while `state` is locked. They are outside it so that the control thread can find them.
    pub(super) links: ArcSwap<Links>,
    /// The last tick was at this time. Zero means that there has been none.
    pub(super) ticked_at: AtomicU64,
    pub(super) state: RankedMutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// Peers that have left the map may hold a lease from this node until this time.
    pub(super) departed_peer_leases_until: Millis,
    pub(super) last_tick: Millis,
    pub(super) disk_health: DiskHealth,
    pub(super) database_sizes: DatabaseSizes,
    /// The last review produced this report.
    pub(super) report: Option<Report>,
}

impl Replicator {
    pub fn new(keyspace: Arc<Keyspace>) -> Self {
        Self {
            keyspace,
            changed: Arc::default(),
            wake: Notify::new(),
            map: ArcSwap::default(),
            me: AtomicU64::new(0),
            version: AtomicU64::new(0),
            fence: AtomicU64::new(0),
            released: AtomicU64::new(0),
            quorum_until: AtomicU64::new(0),
            is_retired: AtomicBool::new(false),
            is_frozen: AtomicBool::new(false),
            fetched_slots: AtomicU64::new(0),
            kept_slots: AtomicU64::new(0),
            needs_review: AtomicBool::new(false),
            is_taking: AtomicBool::new(false),
            throttle: Mutex::default(),
            links: ArcSwap::default(),
            ticked_at: AtomicU64::new(0),
            state: RankedMutex::new(Rank::Replicator, State::default()),
        }
    }

    pub fn me(&self) -> Option<Incarnation> {
        Some(self.me.load(SeqCst)).filter(|&me| me != 0).map(Incarnation)
    }

    pub(super) fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    /// Returns the version of the newest map that any shard may be acting on.
    pub fn newest_version(&self) -> u64 {
        self.map.load().version
    }

    #[cfg(any(test, feature = "testing"))]
    pub(crate) fn map(&self) -> Arc<ClusterMap> {
        self.map.load_full()
    }

    pub fn link_to(&self, peer: Incarnation) -> Option<Arc<Link>> {
        self.links.load().get(&peer).cloned()
    }

    /// Returns the report that this node sends as its heartbeat, once it has joined.
    pub fn report(&self) -> Option<Report> {
        self.state.lock().report.clone()
    }

    /// Returns whether this node has heard from a Raft leader recently enough to serve at all.
    #[inline]
    pub fn has_quorum_lease(&self, now: Millis) -> bool {
        now < self.quorum_lease_until()
    }

    /// Returns the time at which the last word from a Raft leader stops letting this node serve.
    #[inline]
    pub fn quorum_lease_until(&self) -> Millis {
        if self.is_retired.load(Relaxed) { 0 } else { self.quorum_until.load(Relaxed) }
    }

    /// Stops serving for good. Only then may the node say goodbye, which lets others take over without waiting.
    pub fn stop_serving(&self) {
        self.is_retired.store(true, SeqCst);
        // Locking each shard once waits for the commands that are running to finish.
        self.keyspace.shards().for_each(drop);
    }

    /// Stops serving, and also stops following and granting leases, because a primary must not go on from a state that
    /// this node does not save.
    pub fn freeze(&self) {
        self.stop_serving();
        self.is_frozen.store(true, SeqCst);
        for link in self.links.load().values() {
            drop(self.lock_between_commands(link));
            drop(link.granted.lock());
        }
    }

    /// Returns the slots and positions of the copies from the disk that no primary has claimed yet.
    pub fn kept_copies(&self) -> Vec<(u16, Position)> {
        let mut kept: Vec<(u16, Position)> = Vec::new();
        for shard in self.keyspace.shards() {
            let copies = shard.sink.copies.slots().map(|slot| (slot, shard.sink.copies.get(slot)));
            kept.extend(
                copies.filter(|(_, copy)| matches!(copy.role, Role::Kept)).map(|(slot, copy)| (slot, copy.position)),
            );
        }
        kept
    }

    /// Takes the Raft leader's answer to a report that was sent at `sent_at`.
    pub fn on_standing(&self, standing: Standing, sent_at: Millis) {
        if matches!(standing, Standing::Up { version } if version <= self.version()) {
            let lease_ms = self.map.load().settings.quorum_lease_ms();
            let before = self.quorum_until.swap(lease_ms.map_or(Millis::MAX, |lease_ms| sent_at + lease_ms), Relaxed);
            if before <= sent_at {
                self.changed.notify_waiters();
            }
        }
    }

    /// Acts on a newer map. `me` is `None` if this process is not in it. Returns the links that need a connection.
    pub fn on_map(&self, map: Arc<ClusterMap>, me: Option<Incarnation>, now: Millis) -> Vec<Arc<Link>> {
        let mut state = self.state.lock();
        let has_new_incarnation = me != self.me();
        let led = map.slots.iter().filter(|(_, assignment)| Some(assignment.primary) == me);
        self.fence.fetch_max(led.map(|(_, assignment)| assignment.epoch).max().unwrap_or(0), SeqCst);
        self.map.store(map.clone());
        let new_links = self.relink(&mut state, &map, me, now);
        if has_new_incarnation {
            self.quorum_until.store(0, Relaxed);
            self.me.store(me.map_or(0, |me| me.0), SeqCst);
        }

        self.keyspace.budget.configure(&map);
        let links = self.links.load_full();
        let roles = Roles { map: &map, me, links: &links, now, placement: Default::default() };
        let layout = map.layout();
        for mut shard in self.keyspace.shards() {
            shard.set_hasher(KeyHasher { seed: map.hash_seed });
            shard.sink.level = map.settings.level;
            shard.set_eviction(map.settings.eviction);
            shard.set_prefixes(&map.settings.prefixes);
            shard.protect(layout.protected);
            if std::mem::replace(&mut shard.sink.layout_version, layout.version) != layout.version {
                // A key that a client has found missing may now be written in another slot.
                shard.sink.observers.readers.forget_all();
            }
            let mut slots = shard.sink.copies.slots().peekable();
            for (run, assignment) in map.slots.iter() {
                while let Some(slot) = slots.next_if(|slot| run.contains(slot)) {
                    if has_new_incarnation && !matches!(shard.sink.copies.get(slot).role, Role::Absent | Role::Kept) {
                        drop_copy(&mut shard, slot);
                    }
                    roles.assume(&mut shard, slot, assignment);
                }
            }
        }
        self.version.store(map.version, SeqCst);
        for link in links.values() {
            link.sender.lock().flush(link, &self.keyspace, map.version, now);
            link.queue.wake.notify_one();
        }
        self.review_soon();
        new_links
    }

    /// Keeps a link to every member that can still take part, or that a slot still refers to.
    fn relink(&self, state: &mut State, map: &ClusterMap, me: Option<Incarnation>, now: Millis) -> Vec<Arc<Link>> {
        let mut new_links: Vec<Arc<Link>> = Vec::new();
        let mut old_links = Links::clone(&self.links.load());
        let mut links = Links::new();
        for (&peer, member) in map.members.iter().filter(|&(&peer, _)| Some(peer) != me) {
            let Some(me) = me else { break };
            let kept = old_links.extract_if(peer..=peer, |_, link| link.me == me).next();
            let link = kept.map(|(_, link)| link).unwrap_or_else(|| {
                new_links.push(Arc::new(Link::new(me, peer, self.keyspace.shard_count(), now)));
                new_links[new_links.len() - 1].clone()
            });
            if !member.may_return() {
                self.close(&link, now);
            }
            if member.health == Health::Ended {
                link.granted.lock().until = 0;
            }
            links.insert(peer, link);
        }
        for link in old_links.into_values() {
            self.close(&link, now);
            state.departed_peer_leases_until = state.departed_peer_leases_until.max(link.granted.lock().until);
        }
        let share = self.keyspace.budget.max_memory() / BUFFER_SHARE / links.len().max(1) as u64;
        let buffer_bytes = share.clamp(MIN_BUFFER_BYTES, MAX_BUFFER_BYTES) as usize;
        links.values().for_each(|link| link.queue.buffer_bytes.store(buffer_bytes, Relaxed));
        self.links.store(Arc::new(links));
        new_links.retain(|link| !link.is_closed());
        new_links
    }

    fn close(&self, link: &Link, now: Millis) {
        let mut sender = link.sender.lock();
        link.close();
        sender.discard(link, &self.keyspace, now);
        self.charge(&mut sender);
        link.queue.wake.notify_one();
    }

    pub(super) fn review_soon(&self) {
        if !self.needs_review.swap(true, SeqCst) {
            self.wake.notify_one();
        }
    }

    /// A peer has applied or released a newer map, which a takeover may be waiting for.
    pub(super) fn peer_advanced(&self) {
        if self.is_taking.load(SeqCst) {
            self.wake.notify_one();
        }
    }
}
