//! The `Admin` service carries out an operator's orders, and lists the cluster's events and the slots' digests.

use std::sync::Arc;

use ringcache_cluster::{Ack, ClusterMap, DatabaseChange, Edit, Order, Placement, Position, Views};
use ringcache_control::{Control, EditError};
use ringcache_engine::Keyspace;
use ringcache_engine::replication::digest;
use ringcache_proto::SLOT_COUNT;
use ringcache_proto::v1::digest_response::Copy;
use ringcache_proto::v1::list_events_response::Event;
use ringcache_proto::v1::rebalance_response::Share;
use ringcache_proto::v1::{self, admin_server};
use tonic::{Request, Response, Status};

use super::{Answer, joined};

const MAX_DIGESTS: usize = 1024;

pub(crate) struct AdminService {
    pub(crate) control: Arc<Control>,
    pub(crate) views: Arc<Views>,
    pub(crate) keyspace: Arc<Keyspace>,
}

impl AdminService {
    async fn order(&self, order: Order) -> Answer<v1::ChangeResponse> {
        change_response(self.control.submit(Edit::Order(order)).await)
    }
}

fn change_response(outcome: Result<u64, EditError>) -> Answer<v1::ChangeResponse> {
    match outcome {
        Ok(version) => Ok(Response::new(v1::ChangeResponse { version })),
        Err(EditError::Refused(reason)) => Err(Status::failed_precondition(reason)),
        Err(EditError::NotLeader(_)) => Err(Status::unavailable(
            "no Raft leader is in reach; start a majority of the voters, or if they are lost for good, use recover",
        )),
    }
}

#[tonic::async_trait]
impl admin_server::Admin for AdminService {
    async fn drain(&self, request: Request<v1::DrainRequest>) -> Answer<v1::ChangeResponse> {
        let v1::DrainRequest { node, cancel } = request.into_inner();
        self.order(Order::Drain { node, cancel }).await
    }

    async fn remove(&self, request: Request<v1::RemoveRequest>) -> Answer<v1::ChangeResponse> {
        self.order(Order::Remove { node: request.into_inner().node }).await
    }

    async fn set_weight(&self, request: Request<v1::SetWeightRequest>) -> Answer<v1::ChangeResponse> {
        let v1::SetWeightRequest { node, weight } = request.into_inner();
        // The weight is checked here as well as on the leader, since JSON could not carry a NaN there.
        self.order(Order::SetWeight {
            node,
            weight: ringcache_cluster::checked_weight(weight).map_err(Status::failed_precondition)?,
        })
        .await
    }

    async fn failover(&self, request: Request<v1::FailoverRequest>) -> Answer<v1::ChangeResponse> {
        self.order(Order::Failover { node: request.into_inner().node }).await
    }

    async fn rebalance(&self, request: Request<v1::RebalanceRequest>) -> Answer<v1::RebalanceResponse> {
        let map = joined(&self.views)?.map.clone();
        let mut draft = map.draft();
        Order::Rebalance.apply(&mut draft).map_err(Status::failed_precondition)?;
        let version =
            if request.get_ref().dry_run { map.version } else { self.order(Order::Rebalance).await?.get_ref().version };
        Ok(Response::new(v1::RebalanceResponse { version, ..forecast(&draft) }))
    }

    async fn configure(&self, request: Request<v1::ConfigureRequest>) -> Answer<v1::ChangeResponse> {
        let v1::ConfigureRequest { name, value } = request.into_inner();
        self.order(Order::Configure { name, value }).await
    }

    async fn configure_database(&self, request: Request<v1::ConfigureDatabaseRequest>) -> Answer<v1::ChangeResponse> {
        let v1::ConfigureDatabaseRequest { index, name, whole, evicts, ack, zone } = request.into_inner();
        let db = u8::try_from(index).map_err(|_| Status::failed_precondition("the databases are 0 to 255"))?;
        let ack = Ack::from_wire(ack).map_err(Status::failed_precondition)?;
        let order = Order::ChangeDatabase(DatabaseChange { db, name, is_whole: whole, evicts, ack, zone });
        // The order is tried here first, since a leader of the first release could not even read it.
        order.clone().apply(&mut joined(&self.views)?.map.draft()).map_err(Status::failed_precondition)?;
        self.order(order).await
    }

    async fn list_events(&self, request: Request<v1::ListEventsRequest>) -> Answer<v1::ListEventsResponse> {
        let map = self.control.map();
        let events = map.events.iter().filter(|event| event.version > request.get_ref().after_version).cloned();
        let events = events.map(|event| Event {
            version: event.version,
            unix_ms: event.unix_ms,
            kind: event.kind,
            message: event.message,
        });
        Ok(Response::new(v1::ListEventsResponse { events: events.collect() }))
    }

    async fn digest(&self, request: Request<v1::DigestRequest>) -> Answer<v1::DigestResponse> {
        let slots = request.into_inner().slots;
        let mut response = v1::DigestResponse::default();
        if slots.len() > MAX_DIGESTS || slots.iter().any(|&slot| slot >= SLOT_COUNT.into()) {
            return Err(Status::invalid_argument(format!("give at most {MAX_DIGESTS} slots, each below {SLOT_COUNT}")));
        }
        for slot in slots {
            let found = digest(&self.keyspace, slot as u16).await;
            let copy = |(Position { epoch, sequence }, digest)| Copy { slot, epoch, sequence, digest };
            response.copies.extend(found.map(copy));
            tokio::task::yield_now().await;
        }
        Ok(Response::new(response))
    }

    async fn recover(&self, _: Request<v1::RecoverRequest>) -> Answer<v1::ChangeResponse> {
        change_response(self.control.recover().await.map_err(EditError::Refused))
    }
}

/// Returns the slots that each node holds now, and those that it will hold once the map has settled.
fn forecast(map: &ClusterMap) -> v1::RebalanceResponse {
    let placement = Placement::of(map);
    let mut forecast = v1::RebalanceResponse::default();
    for (slots, now, target) in map.slots.zip(&placement.targets) {
        forecast.handovers +=
            slots.len() as u32 * u32::from(target.first().is_some_and(|&primary| primary != now.primary));
        forecast.copies += (slots.len() * target.iter().filter(|&&member| !now.is_in_sync(member)).count()) as u32;
    }
    for (node, member) in map.nodes() {
        let (primary_slots, follower_slots) = map.holdings(node);
        let mut share =
            Share { name: member.profile.name.clone(), primary_slots, follower_slots, ..Default::default() };
        for (slots, target) in placement.targets.iter().filter(|(_, target)| target.contains(&node)) {
            *if target[0] == node { &mut share.target_primary_slots } else { &mut share.target_follower_slots } +=
                slots.len() as u32;
        }
        forecast.nodes.push(share);
    }
    forecast.nodes.sort_by(|a, b| a.name.cmp(&b.name));
    forecast
}
