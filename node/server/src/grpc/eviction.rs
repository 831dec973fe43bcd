//! The `Eviction` service compares eviction policies on live traffic, and records samples of that traffic.

use std::sync::Arc;

use ringcache_base::clock;
use ringcache_engine::Keyspace;
use ringcache_proto::v1::standings_response::{Entrant, Panel};
use ringcache_proto::v1::{self, eviction_server, record_response};
use ringcache_store::{Eviction, Standings};
use tonic::{Request, Response, Status};

use super::Answer;

pub(crate) struct EvictionService {
    pub(crate) keyspace: Arc<Keyspace>,
}

#[tonic::async_trait]
impl eviction_server::Eviction for EvictionService {
    async fn get_standings(&self, _: Request<v1::GetStandingsRequest>) -> Answer<v1::StandingsResponse> {
        let mut response = v1::StandingsResponse::default();
        for shard in self.keyspace.shards() {
            response.active.push(shard.eviction().to_string());
            response.panels.extend(shard.standings().map(panel));
        }
        Ok(Response::new(response))
    }

    async fn compare(&self, request: Request<v1::CompareRequest>) -> Answer<v1::StandingsResponse> {
        let v1::CompareRequest { id, first, second } = request.into_inner();
        let policies = [parse_policy(&first)?, parse_policy(&second)?];
        let panels = self.keyspace.shards().map(|mut shard| shard.compare(id, policies, clock::unix_ms()).map(panel));
        let panels: Vec<Panel> = panels.collect::<Option<_>>().ok_or_else(|| busy("comparison"))?;
        Ok(Response::new(v1::StandingsResponse { active: Vec::new(), panels }))
    }

    async fn record(&self, request: Request<v1::RecordRequest>) -> Answer<v1::RecordResponse> {
        let v1::RecordRequest { id, sample_shift } = request.into_inner();
        let mut response = v1::RecordResponse::default();
        for mut shard in self.keyspace.shards() {
            let (requests, dropped) =
                shard.record(id, sample_shift, clock::unix_ms()).ok_or_else(|| busy("recording"))?;
            drop(shard);
            response.dropped += dropped;
            response.requests.extend(requests.into_iter().map(|request| record_response::Request {
                key_hash: request.hash,
                unix_ms: request.time_ms,
                bytes: request.bytes,
                write: request.is_write,
            }));
        }
        Ok(Response::new(response))
    }

    async fn stop(&self, request: Request<v1::StopRequest>) -> Answer<v1::StopResponse> {
        self.keyspace.shards().for_each(|mut shard| shard.end_probe(request.get_ref().id));
        Ok(Response::new(v1::StopResponse {}))
    }
}

fn parse_policy(name: &str) -> Result<Eviction, Status> {
    match name.parse() {
        Ok(Eviction::AUTO) => Err(Status::invalid_argument("auto is a choice among policies; name one of them")),
        parsed => parsed.map_err(Status::invalid_argument),
    }
}

fn busy(what: &str) -> Status {
    Status::failed_precondition(format!("another {what} is running; one that was abandoned ends within ten seconds"))
}

fn panel(Standings { reads, misses, sampled_reads, is_full, entrants }: Standings) -> Panel {
    let entrants = entrants.into_iter().map(|entrant| Entrant {
        policy: entrant.eviction.to_string(),
        scale: entrant.scale,
        misses: entrant.misses,
        wins: entrant.wins,
        losses: entrant.losses,
    });
    Panel { reads, misses, sampled_reads, full: is_full, entrants: entrants.collect() }
}
