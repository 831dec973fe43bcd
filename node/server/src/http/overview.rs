//! `/api/overview`: the whole cluster in one answer, for the dashboard. It is not a stable format.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use ringcache_base::clock;
use ringcache_cluster::{Incarnation, Member, View, Views};
use ringcache_control::Control;
use ringcache_telemetry::{BOUNDS_US, Span};
use serde_json::{Value, json};

use crate::statistics::{self, Portrait, Statistics};

const EVENTS: usize = 50;

pub(crate) struct Overview {
    pub(crate) statistics: Arc<Statistics>,
    pub(crate) control: Arc<Control>,
    pub(crate) views: Arc<Views>,
}

pub(super) async fn serve(State(overview): State<Arc<Overview>>, Query(span): Query<Span>) -> Response {
    let Overview { statistics, control, views } = &*overview;
    let mut portraits: BTreeMap<Incarnation, Portrait> = statistics.ask_peers(statistics::Query::Portrait(span)).await;
    let Some(view) = views.get() else {
        return (StatusCode::SERVICE_UNAVAILABLE, "it has not joined a cluster yet\n").into_response();
    };
    portraits.insert(view.me, statistics.portrait(span));
    let (map, leader, voters) = (&view.map, control.leader(), control.voters());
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
        "answered_by": control.profile.name,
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
