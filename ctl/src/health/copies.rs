//! Compares the copies of each slot by digest.
//!
//! Copies can be compared only when they have had the same changes. A slot that is written meanwhile is tried again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use ringcache_client::internal::{Channel, is_denied};
use ringcache_proto::v1::DigestRequest;
use ringcache_proto::v1::admin_client::AdminClient;
use ringcache_proto::v1::digest_response::Copy;
use ringcache_proto::{SLOT_COUNT, SlotMap};
use serde::Serialize;
use tokio::time::{sleep, timeout};

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::progress_bar;

/// The fewer slots in a call, the closer in time the nodes read each.
const SLOTS_PER_CALL: usize = 64;
const ROUNDS: u32 = 12;
const PAUSE: Duration = Duration::from_millis(25);
/// Enough for a slot of many gigabytes.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Default, Serialize)]
pub(crate) struct Comparison {
    pub(crate) equal_slots: u32,
    /// Those with one copy in reach.
    pub(crate) lone_slots: u32,
    /// Those that changed or moved each time.
    pub(crate) busy_slots: u32,
    pub(crate) differing: Vec<Difference>,
    /// Nodes that are said to be up.
    pub(crate) unreachable: BTreeSet<String>,
}

#[derive(Serialize)]
pub(crate) struct Difference {
    pub(crate) slot: u16,
    pub(crate) primary: String,
    pub(crate) follower: String,
}

pub(crate) async fn compare(context: &Context) -> Result<Comparison> {
    let (map, mut comparison) = (context.slot_map().await?, Comparison::default());
    let mut nodes: BTreeMap<usize, AdminClient<Channel>> = BTreeMap::new();
    for (index, node) in map.nodes().iter().enumerate().filter(|(_, node)| node.up) {
        let probe = async |channel: Channel| {
            let mut admin = AdminClient::new(channel);
            admin.digest(DigestRequest::default()).await.map(|answer| answer.map(|_| admin))
        };
        match context.ask_node(&node.address, probe).await {
            Ok(admin) => drop(nodes.insert(index, admin)),
            Err(Error::Unreachable(_)) => drop(comparison.unreachable.insert(node.name.clone())),
            Err(refusal) => return Err(refusal),
        }
    }
    let (bar, mut open) = (progress_bar(Some(SLOT_COUNT.into())), (0..SLOT_COUNT).collect::<Vec<u16>>());
    for round in 0..ROUNDS {
        for slots in std::mem::take(&mut open).chunks((SLOTS_PER_CALL >> round).max(4)) {
            let undecided = comparison.add(&map, &mut nodes, slots).await?;
            bar.inc((slots.len() - undecided.len()) as u64);
            open.extend(undecided);
        }
        sleep(if open.is_empty() { Duration::ZERO } else { PAUSE }).await;
    }
    Ok(Comparison { busy_slots: open.len() as u32, ..comparison })
}

impl Comparison {
    /// Returns the slots that have to be tried again.
    async fn add(
        &mut self,
        map: &SlotMap,
        nodes: &mut BTreeMap<usize, AdminClient<Channel>>,
        slots: &[u16],
    ) -> Result<Vec<u16>> {
        let holders = |slot: u16| std::iter::once(map.primary(slot)).chain(map.followers(slot));
        let ask = async |(&node, admin): (&usize, &mut AdminClient<Channel>)| {
            let slots: Vec<u32> =
                slots.iter().filter(|&&slot| holders(slot).any(|it| it == node)).map(|&it| it.into()).collect();
            if slots.is_empty() {
                return None;
            }
            Some((node, timeout(CALL_TIMEOUT, admin.digest(DigestRequest { slots })).await))
        };
        let mut copies: BTreeMap<(u16, usize), Copy> = BTreeMap::new();
        for (node, answer) in join_all(nodes.iter_mut().map(ask)).await.into_iter().flatten() {
            match answer {
                Ok(Ok(answer)) => {
                    copies.extend(answer.into_inner().copies.into_iter().map(|it| ((it.slot as u16, node), it)))
                }
                Ok(Err(status)) if is_denied(&status) => return Err(Error::denied(status.message())),
                _ => drop((nodes.remove(&node), self.unreachable.insert(map.nodes()[node].name.clone()))),
            }
        }
        let mut undecided: Vec<u16> = Vec::new();
        for &slot in slots {
            let holders: Vec<usize> = holders(slot).filter(|node| nodes.contains_key(node)).collect();
            let found: Option<Vec<&Copy>> = holders.iter().map(|&node| copies.get(&(slot, node))).collect();
            let level =
                found.filter(|all| all.iter().all(|it| (it.epoch, it.sequence) == (all[0].epoch, all[0].sequence)));
            let name = |at: usize| map.nodes()[holders[at]].name.clone();
            match level.map(|copies| copies.iter().position(|copy| copy.digest != copies[0].digest)) {
                _ if holders.len() < 2 => self.lone_slots += 1,
                None => undecided.push(slot),
                Some(None) => self.equal_slots += 1,
                Some(Some(odd)) => self.differing.push(Difference { slot, primary: name(0), follower: name(odd) }),
            }
        }
        Ok(undecided)
    }
}
