//! `/api/overview`: the whole cluster in one answer, for the dashboard. It is not a stable format.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use ringcache_base::clock;
use ringcache_cluster::{Incarnation, Member, View};
use ringcache_proto::text::escape;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::control::Request;
use crate::node::Node;
use crate::telemetry::{BOUNDS_US, Sample, Span, Stats, ask_peers};

const HOT_KEYS: usize = 10;
const EVENTS: usize = 50;

/// One node's part. A peer format.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Portrait {
    stats: Stats,
    samples: Vec<Sample>,
    /// Each key as inert text, its database, and its uses a second.
    hot_keys: Vec<(String, u8, f64)>,
    policies: Vec<String>,
    reads: f64,
    misses: f64,
    /// Each shard's shadows: a policy, its share of the memory, and how many of the reads it would have missed.
    shadows: Vec<(String, f32, f64)>,
}

impl Portrait {
    pub(crate) fn of(node: &Node, span: Span) -> Self {
        let samples = node.telemetry.history.lock().samples(span);
        let mut own = Self { stats: Stats::of(node), samples, ..Self::default() };
        for mut shard in node.replicator.keyspace.shards() {
            let hot_keys = shard.sink.observers.heat.hot_keys(clock::unix_ms());
            own.hot_keys.extend(hot_keys.into_iter().map(|hot| (escape(hot.key), hot.db, hot.per_second)));
            own.policies.push(shard.eviction().to_string());
            let standings = shard.standings().unwrap_or_default();
            (own.reads, own.misses) = (own.reads + standings.reads, own.misses + standings.misses);
            own.shadows.extend(standings.entrants.iter().map(|it| (it.eviction.to_string(), it.scale, it.misses)));
        }
        own.hot_keys.sort_by(|a, b| b.2.total_cmp(&a.2));
        own.hot_keys.truncate(HOT_KEYS);
        own
    }
}

pub(super) async fn serve(State(node): State<Arc<Node>>, Query(span): Query<Span>) -> Response {
    let mut portraits: BTreeMap<Incarnation, Portrait> =
        ask_peers(&node, Request::Portrait(span)).await.into_iter().collect();
    let Some(view) = node.view() else {
        return (StatusCode::SERVICE_UNAVAILABLE, "it has not joined a cluster yet\n").into_response();
    };
    portraits.insert(view.me, Portrait::of(&node, span));
    let (map, leader, voters) = (&view.map, node.control.leader(), node.control.consensus().voters());
    let describe = |(incarnation, member): (Incarnation, &Member)| {
        json!({
            "name": member.profile.name,
            "address": member.profile.addresses.grpc(),
            "zone": member.profile.zone,
            "state": member.state(),
            "has_left": !member.may_return(),
            "is_leader": leader == Some(member.profile.id),
            "is_voter": voters.contains(&member.profile.id),
            "slots": map.holdings(incarnation),
            "portrait": portraits.get(&incarnation),
        })
    };
    let overview = json!({
        "answered_by": node.config.name,
        "unix_ms": clock::unix_ms(),
        "has_leader": leader.is_some(),
        "unavailable_slots": view.unavailable_slots(),
        "underreplicated_slots": view.underreplicated_slots(),
        "moving_slots": view.placement().unsettled_slots(map),
        "eviction": map.settings.eviction.to_string(),
        "latency_bounds_us": BOUNDS_US,
        "nodes": map.nodes().map(describe).collect::<Vec<Value>>(),
        "ring": ring(&view),
        "events": map.events.iter().rev().take(EVENTS).collect::<Vec<_>>(),
    });
    ([(header::CONTENT_TYPE, "application/json")], overview.to_string()).into_response()
}

/// For each run of slots: its end, its primary and whether that is up, its followers in sync, and who is to get it.
fn ring(view: &View) -> Vec<Value> {
    let (map, name) = (&view.map, |member: Incarnation| &view.map.member(member).profile.name);
    let runs = map.slots.zip(&view.placement().targets).map(|(slots, now, target)| {
        let followers: Vec<&String> = now.in_sync_followers().filter(|&it| map.is_up(it)).map(name).collect();
        let newcomer = target.iter().find(|&&member| !now.is_in_sync(member));
        let heir = newcomer.or(target.first().filter(|&&primary| primary != now.primary));
        json!([slots.end, name(now.primary), map.is_up(now.primary), followers, heir.copied().map(name)])
    });
    runs.collect()
}
