//! One failure, timed.

use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::clusters::Cluster;
use crate::probe::Probe;
use crate::support::Result;

const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// Polling every slot would take the CPU that the failover needs, so all are tried only once a sample has succeeded.
const SAMPLE_STEP: usize = 64;

/// The time from the signal to the end of a round in which every slot took a write.
///
/// Slots that the victim only followed take writes at first, and stall later. The round that counts begins after the
/// victim's own slots have been taken over, so it cannot slip in before that stall.
pub(crate) fn outage(cluster: Cluster, signal: Signal) -> Result<Duration> {
    let ports = cluster.survivors.iter().chain([&cluster.victim]).map(|node| node.cluster_port);
    let mut probe = Probe::connect(ports)?;
    await_writes(&mut probe)?;
    // The signal falls at any phase of the heartbeats.
    sleep(Duration::from_millis(rand::random_range(500..1500)));
    probe.forget(cluster.victim.cluster_port);
    if probe.write_slots(SAMPLE_STEP)? {
        return Err("the victim leads no slot".into());
    }

    let start = Instant::now();
    cluster.victim.process.signal(signal)?;
    await_writes(&mut probe)?;
    Ok(start.elapsed())
}

fn await_writes(probe: &mut Probe) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    while !(probe.write_slots(SAMPLE_STEP)? && probe.write_slots(1)?) {
        if Instant::now() > deadline {
            return Err(format!("some slots took no write for {PATIENCE:?}").into());
        }
        sleep(POLL_INTERVAL);
    }
    Ok(())
}
