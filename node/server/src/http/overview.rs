//! `/api/overview` describes the whole cluster in one answer, for the dashboard. It is not a stable format.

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

use crate::statistics::{self, NodeOverview, Statistics};

const EVENTS: usize = 50;

pub(crate) struct Overview {
    pub(crate) statistics: Arc<Statistics>,
    pub(crate) control: Arc<Control>,
    pub(crate) views: Arc<Views>,
}

pub(super) async fn serve(State(overview): State<Arc<Overview>>, Query(span): Query<Span>) -> Response {
    let Overview { statistics, control, views } = &*overview;
    let mut node_overviews: BTreeMap<Incarnation, NodeOverview> =
        statistics.ask_peers(statistics::Query::NodeOverview(span)).await;
    let Some(view) = views.get() else {
        return (StatusCode::SERVICE_UNAVAILABLE, "it has not joined a cluster yet\n").into_response();
    };
    node_overviews.insert(view.me, statistics.node_overview(span));
    let map = &view.map;
    let leader = control.leader();
    let voters = control.voters();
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
            "portrait": node_overviews.get(&incarnation),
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

/// Describes each run of slots: its end, its primary, whether the primary is up, its in-sync followers that are up, and
/// the node that is due to receive it.
fn ring(view: &View) -> Vec<Value> {
    let map = &view.map;
    let name = |member: Incarnation| &view.map.member(member).profile.name;
    let runs = map.slots.zip(&view.placement().targets).map(|(slots, now, target)| {
        let followers: Vec<&String> =
            now.in_sync_followers().filter(|&follower| map.is_up(follower)).map(name).collect();
        let newcomer = target.iter().find(|&&member| !now.is_in_sync(member));
        let recipient = newcomer.or(target.first().filter(|&&primary| primary != now.primary));
        json!([slots.end, name(now.primary), map.is_up(now.primary), followers, recipient.copied().map(name)])
    });
    runs.collect()
}
