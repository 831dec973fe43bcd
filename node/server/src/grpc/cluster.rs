//! The `Cluster` service reports this node's identity, the slot map and the cluster's status.

use std::collections::BTreeMap;
use std::sync::Arc;

use ringcache_cluster::{ClusterMap, Incarnation, Level, Member, Runs, View, Views};
use ringcache_control::Control;
use ringcache_proto::v1::get_slot_map_response::{Node as MapNode, Range};
use ringcache_proto::v1::{self, SlotRange, cluster_server};
use ringcache_telemetry::{Database, Stats};
use tonic::{Request, Response};

use super::{Answer, joined};
use crate::statistics::{Query, Statistics};

pub(crate) struct ClusterService {
    pub(crate) control: Arc<Control>,
    pub(crate) views: Arc<Views>,
    pub(crate) statistics: Arc<Statistics>,
}

#[tonic::async_trait]
impl cluster_server::Cluster for ClusterService {
    async fn identify(&self, _: Request<v1::IdentifyRequest>) -> Answer<v1::IdentifyResponse> {
        let profile = &self.control.profile;
        let cluster_id = self.control.peers.cluster_id();
        let name = profile.name.clone();
        let peer_address = profile.addresses.peer();
        Ok(Response::new(v1::IdentifyResponse {
            name,
            node_id: profile.id,
            cluster_id,
            peer_address,
            starts: profile.start,
        }))
    }

    async fn get_slot_map(&self, _: Request<v1::GetSlotMapRequest>) -> Answer<v1::GetSlotMapResponse> {
        let view = joined(&self.views)?;
        Ok(Response::new(slot_map(&view.map, self.control.peers.cluster_id())))
    }

    async fn status(&self, _: Request<v1::StatusRequest>) -> Answer<v1::StatusResponse> {
        let cluster_id = self.control.peers.cluster_id();
        let answered_by = self.control.profile.name.clone();
        let unjoined = v1::StatusResponse { cluster_id, answered_by, ..Default::default() };
        let mut stats: BTreeMap<Incarnation, Stats> = self.statistics.ask_peers(Query::Stats).await;
        let Some(view) = self.views.get() else { return Ok(Response::new(unjoined)) };
        stats.insert(view.me, self.statistics.stats());
        let map = &view.map;
        let voters = self.control.voters();
        let leader = self.control.leader();
        let leader = map.nodes().find(|(_, member)| Some(member.profile.id) == leader);
        let timings = leader.and_then(|(leader, _)| stats.get(&leader)).map_or(&[][..], |stats| &stats.peer_timings);
        let timing_of = |member: Incarnation| {
            timings
                .iter()
                .find(|timing| timing.incarnation == member.0 && map.is_up(member))
                .copied()
                .unwrap_or_default()
        };
        let unsettled_slots = view.placement().unsettled_slots(map) as u32;
        let describe = |(incarnation, member): (Incarnation, &Member)| v1::NodeStatus {
            voter: voters.contains(&member.profile.id),
            stats: stats.get(&incarnation).map(node_stats),
            feature_level: stats.get(&incarnation).map_or(0, |stats| stats.feature_level.max(Level::FIRST.0)),
            clock_offset_ms: timing_of(incarnation).clock_offset_ms,
            round_trip_ms: timing_of(incarnation).round_trip_ms,
            ..node_status(map, incarnation, member)
        };
        let mut nodes: Vec<v1::NodeStatus> = map.nodes().map(describe).collect();
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        // The map can be out of date by up to a failure timeout, so the cluster does not count as settled while a node
        // that the map lists as up fails to answer.
        let all_answer = map.nodes().all(|(incarnation, member)| !member.is_up() || stats.contains_key(&incarnation));
        Ok(Response::new(v1::StatusResponse {
            version: map.version,
            settled: unsettled_slots == 0 && leader.is_some() && all_answer && self.control.has_intended_voters(map),
            leader: leader.map(|(_, member)| member.profile.name.clone()).unwrap_or_default(),
            unsettled_slots,
            unavailable_slots: view.unavailable_slots() as u32,
            underreplicated_slots: view.underreplicated_slots() as u32,
            nodes,
            settings: map.settings.by_name(),
            feature_level: map.settings.level.0,
            databases: database_statuses(&view, stats.values()),
            ..unjoined
        }))
    }
}

fn slot_map(map: &ClusterMap, cluster_id: u64) -> v1::GetSlotMapResponse {
    let index: BTreeMap<Incarnation, u32> = map.members.keys().copied().zip(0..).collect();
    let node = |member: &Member| MapNode {
        name: member.profile.name.clone(),
        address: member.profile.addresses.grpc(),
        up: member.is_up(),
    };
    let copies: Runs<Vec<u32>> = map
        .slots
        .iter()
        .map(|(slots, assignment)| (slots, assignment.in_sync().map(|copy| index[&copy]).collect()))
        .collect();
    let ranges = copies.iter().map(|(slots, copies)| Range {
        slots: Some(SlotRange { first: slots.start.into(), last: u32::from(slots.end) - 1 }),
        primary: copies[0],
        followers: copies[1..].to_vec(),
    });
    let nodes = map.members.values().map(node).collect();
    let max_request_bytes = map.settings.limits.request_bytes as u64;
    let whole_databases = map.layout().homes().map(|(db, slot)| (db.into(), slot.into())).collect();
    v1::GetSlotMapResponse {
        cluster_id,
        whole_databases,
        version: map.version,
        nodes,
        ranges: ranges.collect(),
        max_request_bytes,
    }
}

fn node_status(map: &ClusterMap, incarnation: Incarnation, member: &Member) -> v1::NodeStatus {
    let profile = &member.profile;
    let addresses = &member.profile.addresses;
    let (primary_slots, follower_slots) = map.holdings(incarnation);
    v1::NodeStatus {
        name: profile.name.clone(),
        address: addresses.grpc(),
        redis_address: addresses.with_port(addresses.redis_port),
        redis_cluster_address: addresses.with_port(addresses.redis_cluster_port),
        http_address: addresses.with_port(addresses.http_port),
        zone: profile.zone.clone(),
        weight: member.weight,
        state: member.state().into(),
        has_left: !member.may_return(),
        primary_slots,
        follower_slots,
        ..Default::default()
    }
}

fn database_statuses<'a>(view: &View, stats: impl Iterator<Item = &'a Stats>) -> Vec<v1::DatabaseStatus> {
    let map = &view.map;
    let mut total = Stats::default();
    stats.for_each(|node| total.add(node));
    let mut listed: BTreeMap<u8, Database> = map.databases.changed().map(|(db, _)| (db, Database::default())).collect();
    listed.extend(total.databases.iter());
    let describe = |(db, figures): (u8, Database)| {
        let database = map.databases.get(db);
        let copies = view.layout.home_of(db).into_iter().flat_map(|slot| map.slots.get(slot).in_sync());
        let mut names = copies.map(|copy| map.member(copy).profile.name.clone());
        v1::DatabaseStatus {
            index: db.into(),
            whole: database.is_whole,
            changing: database.closed_in.is_some(),
            evicts: database.evicts(),
            ack: v1::Ack::from(view.ack_of(db)).into(),
            name: database.name,
            zone: database.zone,
            primary: names.next().unwrap_or_default(),
            followers: names.collect(),
            keys: figures.keys,
            expiring_keys: figures.expiring,
            bytes: figures.bytes,
            cross_slot_errors: figures.cross_slot_errors,
            split_transactions: figures.split_transactions,
        }
    };
    listed.into_iter().map(describe).collect()
}

fn node_stats(stats: &Stats) -> v1::NodeStats {
    let databases = stats.databases.iter().filter(|(_, db)| db.keys > 0);
    v1::NodeStats {
        databases: databases
            .map(|(index, db)| v1::node_stats::Database {
                index: index.into(),
                keys: db.keys,
                expiring_keys: db.expiring,
            })
            .collect(),
        follower_keys: stats.follower_keys,
        used_memory_bytes: stats.used_memory_bytes,
        max_memory_bytes: stats.max_memory_bytes,
        resident_bytes: stats.resident_bytes,
        commands: stats.commands,
        hits: stats.hits,
        misses: stats.misses,
        expired_keys: stats.expired_keys,
        evicted_keys: stats.evicted_keys,
        connections: stats.connections,
        accepted_connections: stats.accepted_connections,
        uptime_ms: stats.uptime_ms,
        user_cpu_us: stats.user_cpu_us,
        system_cpu_us: stats.system_cpu_us,
        disk_failure: stats.disk_failure.clone().unwrap_or_default(),
        disk_errors: stats.disk_errors,
        p50_us: stats.p50_us,
        p99_us: stats.p99_us,
        unevictable_bytes: stats.unevictable_bytes,
        no_evict_quota_bytes: stats.no_evict_quota_bytes,
    }
}
