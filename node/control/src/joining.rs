//! Finding the cluster, or founding it, and getting this process into its map.

use std::collections::BTreeSet;
use std::io;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use ringcache_base::clock;
use ringcache_client::internal::Dialer;
use ringcache_cluster::{ClusterMap, Edit, Update};
use ringcache_proto::SLOT_COUNT;
use ringcache_proto::v1::cluster_client::ClusterClient;
use ringcache_proto::v1::{IdentifyRequest, IdentifyResponse};
use tokio::time::{sleep, timeout};

use crate::Control;
use crate::leader::EditError;

const RETRY: Duration = Duration::from_millis(50);
const PROBE_TIMEOUT: Duration = Duration::from_millis(1500);

/// Logs why the node is still waiting, but not at once and not often. It holds the time before which it stays quiet.
struct RateLimitedWarning(Instant);

impl RateLimitedWarning {
    fn new() -> Self {
        Self(Instant::now() + Duration::from_secs(3))
    }

    fn log(&mut self, reason: std::fmt::Arguments<'_>) {
        if Instant::now() > self.0 {
            tracing::warn!("{}", reason.to_string().replace(char::is_control, " "));
            self.0 = Instant::now() + Duration::from_secs(15);
        }
    }
}

/// Asks the seeds and the members' last known addresses who they are, whenever no leader is in touch.
pub(crate) async fn discover(control: &Control, seeds: &[String]) -> io::Error {
    let mut warning = RateLimitedWarning::new();
    let mut pause = RETRY;
    loop {
        if control.leader().is_some() {
            pause = RETRY;
            warning = RateLimitedWarning::new();
            sleep(control.failure_timeout() / 4).await;
            continue;
        }
        let members: BTreeSet<String> = match control.member_addresses() {
            members if members.is_empty() => control.disk.former_members().unwrap_or_default(),
            members => members,
        };
        let addresses = seeds.iter().chain(members.iter().filter(|&address| !seeds.contains(address)));
        let answers: Vec<Result<IdentifyResponse, String>> =
            join_all(addresses.map(|address| identify(&control.peers.access.dialer, address))).await;
        if control.peers.cluster_id() == 0
            && let Err(error) = choose_cluster(control, &answers, &mut warning).await
        {
            return error;
        }
        let cluster_id = control.peers.cluster_id();
        for answer in answers.iter().flatten().filter(|answer| answer.cluster_id != 0) {
            if answer.cluster_id == cluster_id {
                control.peers.learn(answer.node_id, answer.starts, &answer.peer_address);
            } else {
                warning.log(format_args!("{} is in another cluster than this node's data directory", answer.name));
            }
        }
        sleep(pause).await;
        pause = (pause * 5 / 4).min(Duration::from_millis(500));
    }
}

/// Adopts the cluster of any seed that is in one. This node founds a cluster only if it is the first seed, and every
/// seed says that it is in none. A silent seed may be in the cluster that this node belonged to before it lost its
/// disk.
async fn choose_cluster(
    control: &Control,
    seeds: &[Result<IdentifyResponse, String>],
    warning: &mut RateLimitedWarning,
) -> io::Result<()> {
    let found = seeds.iter().flatten().map(|seed| seed.cluster_id).find(|&id| id != 0);
    let (cluster_id, is_founder) = match (found, seeds.iter().find_map(|seed| seed.as_ref().err()), seeds.first()) {
        (Some(cluster_id), ..) => (cluster_id, false),
        (None, Some(unanswered), _) => {
            warning.log(format_args!("waiting for every seed before founding a cluster: {unanswered}"));
            return Ok(());
        }
        (None, None, Some(Ok(first))) if first.node_id != control.profile.id => {
            warning.log(format_args!("waiting for the first seed, {}, to found the cluster", first.name));
            return Ok(());
        }
        (None, None, _) => (rand::random_range(1..=u64::MAX), true),
    };
    control
        .disk
        .change_identity(|identity| {
            identity.cluster_id = cluster_id;
            identity.is_founder = is_founder;
        })
        .await?;
    control.peers.set_cluster_id(cluster_id);
    Ok(())
}

async fn identify(dialer: &Dialer, address: &str) -> Result<IdentifyResponse, String> {
    let ask = async {
        let response = ClusterClient::new(dialer.dial(address).await?).identify(IdentifyRequest::default()).await;
        response.map(tonic::Response::into_inner).map_err(|status| dialer.explain(address, &status))
    };
    timeout(PROBE_TIMEOUT, ask).await.unwrap_or_else(|_| Err(format!("{address} did not answer")))
}

/// Asks to join whenever no leader answers this process's heartbeats: at the start, and after it was dropped from the
/// map while cut off.
pub(crate) async fn stay_joined(control: &Control, may_join: impl Fn() -> bool) -> io::Error {
    let mut warning = RateLimitedWarning::new();
    loop {
        if control.leader().is_some() || !may_join() {
            warning = RateLimitedWarning::new();
        } else if control.peers.cluster_id() != 0 {
            if let Err(error) = found_if_due(control).await {
                return error;
            }
            match control.ask_leader(Edit::join(control.profile.clone())).await {
                Ok(_) => {}
                Err(EditError::Refused(reason)) => warning.log(format_args!("cannot join: {reason}")),
                Err(EditError::NotLeader(_)) => {
                    let refusal = control.peers.last_refusal.lock().clone();
                    let refusal = refusal.map(|why| format!("; cannot join through {why}")).unwrap_or_default();
                    warning.log(format_args!(
                        "no Raft leader is in reach; a majority of the voters must be running and able to reach each \
                         other{refusal}"
                    ));
                }
            }
        }
        sleep(RETRY).await;
    }
}

/// Founds the cluster, if this node is its founder and there is no map yet. Each step can be repeated, so a founder
/// that crashes midway carries on.
async fn found_if_due(control: &Control) -> io::Result<()> {
    let map = control.map();
    let consensus = control.consensus();
    if map.version == 0 && control.disk.identity()?.is_founder {
        consensus.found().await;
        let founded =
            ClusterMap::founded(control.profile.clone(), control.own_settings.clone(), rand::random(), SLOT_COUNT);
        let update = Update::between(&map, &founded, clock::unix_ms()).expect("a founded map is not empty");
        consensus.propose(update, control.failure_timeout()).await;
    }
    Ok(())
}
