//! The client's picture of the cluster, and the task that keeps it fresh.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ringcache_proto::SlotMap;
use ringcache_proto::v1::GetSlotMapRequest;
use ringcache_proto::v1::cluster_client::ClusterClient;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::dial::{Dialer, is_denied};
use crate::link::{Link, Listener};
use crate::{Error, Result};

const CONNECT_DEADLINE: Duration = Duration::from_secs(5);
const FETCH_TIMEOUT: Duration = Duration::from_secs(2);
/// How long one node may take to give its map before the next is asked too.
const HEDGE_DELAY: Duration = Duration::from_millis(100);
/// A link that has been silent this long may lead to a paused node, which sends no `MOVED`.
const STALL: Duration = Duration::from_millis(100);
/// A node that stops in good order is down in the map, or gone from it, just before it sends its last replies.
const LAST_REPLIES: Duration = Duration::from_millis(500);
const MIN_REFRESH_GAP: Duration = Duration::from_millis(25);
const IDLE_REFRESH_GAP: Duration = Duration::from_secs(5);
/// A blocking command is silent anyway, so only the map can tell that its node is paused.
const BLOCKED_REFRESH_GAP: Duration = Duration::from_secs(1);
const MAX_MAP_BYTES: usize = 64 << 20;

#[derive(Debug)]
pub(crate) struct Topology {
    seeds: Vec<String>,
    routes: ArcSwap<Routes>,
    doubt: Arc<Notify>,
    turn: AtomicUsize,
    pub(crate) dialer: Dialer,
    listener: Arc<dyn Listener>,
}

#[derive(Debug)]
struct Routes {
    map: SlotMap,
    /// One for each node of the map.
    links: Vec<Arc<Link>>,
}

/// Why a node gave no map.
enum FetchError {
    /// It answered, so it is worth asking again.
    NotJoined(String),
    Denied(String),
    Failed(String),
}

impl Topology {
    pub(crate) async fn connect(seeds: Vec<String>, dialer: Dialer, listener: Arc<dyn Listener>) -> Result<Arc<Self>> {
        let deadline = Instant::now() + CONNECT_DEADLINE;
        let map = loop {
            match first_map(&dialer, seeds.iter().map(|seed| (seed.as_str(), None))).await {
                Ok(map) => break map,
                Err(FetchError::NotJoined(_)) if Instant::now() < deadline => sleep(HEDGE_DELAY).await,
                Err(FetchError::Denied(reason)) => return Err(Error::Denied(reason)),
                Err(FetchError::NotJoined(reason) | FetchError::Failed(reason)) => {
                    return Err(Error::Unavailable(reason));
                }
            }
        };
        let routes = ArcSwap::from_pointee(Routes::new(map, &[], &dialer, &listener));
        let topology =
            Arc::new(Self { seeds, routes, doubt: Arc::default(), turn: AtomicUsize::new(0), dialer, listener });
        tokio::spawn(keep_fresh(Arc::downgrade(&topology), topology.doubt.clone()));
        Ok(topology)
    }

    /// The link to the slot's primary, or to any node when there is no slot. `None` if that node is down.
    pub(crate) fn primary(&self, slot: Option<u16>) -> Option<Arc<Link>> {
        let routes = self.routes.load();
        match slot {
            Some(slot) => self.pick(&routes, [routes.map.primary(slot)].into_iter()),
            None => self.pick(&routes, 0..routes.links.len()),
        }
    }

    /// The link to one of the slot's in-sync copies, each in turn.
    pub(crate) fn any_copy(&self, slot: u16) -> Option<Arc<Link>> {
        let routes = self.routes.load();
        let copies: Vec<usize> = routes.map.followers(slot).chain([routes.map.primary(slot)]).collect();
        self.pick(&routes, copies.into_iter())
    }

    fn pick(&self, routes: &Routes, nodes: impl Iterator<Item = usize> + Clone) -> Option<Arc<Link>> {
        let mut up = nodes.filter(|&node| routes.map.nodes()[node].up);
        let turn = match up.clone().count() {
            0 | 1 => 0,
            count => self.turn.fetch_add(1, Ordering::Relaxed) % count,
        };
        up.nth(turn).map(|node| routes.links[node].clone())
    }

    /// The link to the node that a `MOVED` names. One that the map does not know yet lasts for this call alone.
    pub(crate) fn link_to(&self, address: &str) -> Arc<Link> {
        Routes::link(&self.routes.load().links, address, &self.dialer, &self.listener)
    }

    /// The slot of all the database's keys, if it is whole.
    pub(crate) fn home_of(&self, database: u8) -> Option<u16> {
        self.routes.load().map.home_of(database)
    }

    pub(crate) fn max_request_bytes(&self) -> u64 {
        self.routes.load().map.max_request_bytes()
    }

    /// Asks for a refresh soon.
    pub(crate) fn doubt(&self) {
        self.doubt.notify_one();
    }

    /// Returns once this node is down, or no longer leads the slot.
    pub(crate) async fn deposed(&self, link: &Link, slot: Option<u16>) {
        while self.primary(slot).is_some_and(|primary| primary.address() == link.address()) {
            self.doubt();
            sleep(MIN_REFRESH_GAP).await;
        }
    }

    fn refresh_gap(&self) -> Duration {
        let is_blocked = self.routes.load().links.iter().any(|link| link.blocking().are_in_use());
        if is_blocked { BLOCKED_REFRESH_GAP } else { IDLE_REFRESH_GAP }
    }

    async fn refresh(&self) {
        let routes = self.routes.load_full();
        let mut members: Vec<(&Arc<Link>, bool)> =
            routes.links.iter().zip(routes.map.nodes()).map(|(link, node)| (link, node.up)).collect();
        // Taking turns gets past a node that is cut off and keeps giving its old map.
        let turn = self.turn.fetch_add(1, Ordering::Relaxed) % members.len();
        members.rotate_left(turn);
        members.sort_by_cached_key(|(link, up)| !up || link.is_stalled(STALL));
        // A member's address may have passed to another cluster. The seeds are what the user asked for, whoever they are.
        let members = members.iter().map(|(link, _)| (link.address(), Some(routes.map.cluster_id())));
        let sources: Vec<(&str, Option<u64>)> = members.chain(self.seeds.iter().map(|seed| (&**seed, None))).collect();
        match first_map(&self.dialer, sources.into_iter()).await {
            Ok(map) if map.cluster_id() != routes.map.cluster_id() || map.version() > routes.map.version() => {
                self.adopt(Routes::new(map, &routes.links, &self.dialer, &self.listener), &routes);
            }
            Ok(_) => {}
            Err(FetchError::NotJoined(reason) | FetchError::Denied(reason) | FetchError::Failed(reason)) => {
                tracing::debug!(reason, "could not refresh the slot map");
            }
        }
    }

    fn adopt(&self, new: Routes, old: &Routes) {
        let new = Arc::new(new);
        self.routes.store(new.clone());
        for link in old.links.iter().filter(|&link| !new.links.iter().any(|kept| Arc::ptr_eq(kept, link))) {
            let link = link.clone();
            tokio::spawn(async move {
                sleep(LAST_REPLIES).await;
                link.reset(&format!("{} has left the cluster", link.address()));
                link.blocking().abandon();
            });
        }
        for (link, _) in new.links.iter().zip(new.map.nodes()).filter(|(_, node)| !node.up) {
            link.blocking().abandon();
        }
        self.check_stalls();
    }

    /// Fails what waits on a node that is both silent and down, and says whether any other node is silent.
    fn check_stalls(&self) -> bool {
        let routes = self.routes.load();
        let mut suspicious = false;
        for (link, node) in routes.links.iter().zip(routes.map.nodes()).filter(|(link, _)| link.is_stalled(STALL)) {
            suspicious |= node.up;
            if !node.up && link.is_stalled(LAST_REPLIES) {
                link.reset(&format!("{} is down", node.address));
            }
        }
        suspicious
    }
}

impl Routes {
    fn new(map: SlotMap, old_links: &[Arc<Link>], dialer: &Dialer, listener: &Arc<dyn Listener>) -> Self {
        let links = map.nodes().iter().map(|node| Self::link(old_links, &node.address, dialer, listener)).collect();
        Self { map, links }
    }

    fn link(links: &[Arc<Link>], address: &str, dialer: &Dialer, listener: &Arc<dyn Listener>) -> Arc<Link> {
        let new = || Arc::new(Link::new(address, dialer.clone(), listener.clone()));
        links.iter().find(|link| link.address() == address).cloned().unwrap_or_else(new)
    }
}

async fn keep_fresh(topology: Weak<Topology>, doubt: Arc<Notify>) {
    let mut refreshed = Instant::now();
    loop {
        let doubted = timeout(STALL, doubt.notified()).await.is_ok();
        let Some(topology) = topology.upgrade() else { return };
        if topology.check_stalls() || doubted || refreshed.elapsed() > topology.refresh_gap() {
            topology.refresh().await;
            refreshed = Instant::now();
            sleep(MIN_REFRESH_GAP).await;
        }
    }
}

/// Asks the sources in order, without waiting out a slow one. Each is an address and the cluster it must be in.
async fn first_map(
    dialer: &Dialer,
    mut sources: impl Iterator<Item = (&str, Option<u64>)>,
) -> Result<SlotMap, FetchError> {
    let mut fetches = FuturesUnordered::new();
    let mut error = FetchError::Failed("no seeds".into());
    loop {
        fetches.extend(sources.next().map(|(address, cluster_id)| fetch(dialer, address, cluster_id)));
        match timeout(HEDGE_DELAY, fetches.next()).await {
            Ok(None) => return Err(error),
            Ok(Some(Ok(map))) => return Ok(map),
            Ok(Some(Err(newer))) if !matches!(error, FetchError::NotJoined(_) | FetchError::Denied(_)) => error = newer,
            Ok(Some(Err(_))) | Err(_) => {}
        }
    }
}

async fn fetch(dialer: &Dialer, address: &str, cluster_id: Option<u64>) -> Result<SlotMap, FetchError> {
    let fetch = async {
        let channel = dialer.dial(address).await.map_err(FetchError::Failed)?;
        let mut cluster = ClusterClient::new(channel).max_decoding_message_size(MAX_MAP_BYTES);
        let response = cluster.get_slot_map(GetSlotMapRequest::default()).await.map_err(|status| {
            // A status that came from the node itself has no source.
            if status.code() == tonic::Code::Unavailable && std::error::Error::source(&status).is_none() {
                FetchError::NotJoined(format!("{address}: {}", status.message()))
            } else if is_denied(&status) {
                FetchError::Denied(status.message().into())
            } else {
                FetchError::Failed(dialer.explain(address, &status))
            }
        })?;
        match SlotMap::try_from(response.into_inner()) {
            Ok(map) if cluster_id.is_none_or(|id| id == map.cluster_id()) => Ok(map),
            Ok(_) => Err(FetchError::Failed(format!("{address} is in another cluster"))),
            Err(error) => Err(FetchError::Failed(format!("{address}: {error}"))),
        }
    };
    timeout(FETCH_TIMEOUT, fetch).await.unwrap_or_else(|_| Err(FetchError::Failed(format!("{address} did not answer"))))
}
