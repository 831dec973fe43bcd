//! `WAIT`, which counts the followers that have this connection's writes. The answer is the lowest count of any slot.

use std::time::Duration;

use ringcache_base::{Error, Reply, Result};
use ringcache_cluster::{Slots, Views};
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{Ack, Command, Value};

use crate::args::integer;
use crate::handler::rows::*;
use crate::handler::{Flags, Merge, Request, Route, Sweep};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Connection", rows: &[
    waiting("wait", 3, Flags::SESSION.union(Flags::MAY_TAKE_LONG), awaited!(wait; views), "followers timeout-ms"),
    sweep(STEP, 1, READ.union(INTERNAL).union(Flags::ALL_DATABASES), step, Merge::Least, ""),
] };

/// This internal command replies with the lowest number of in-sync followers of any slot in a range.
const STEP: &str = "ringcache.followers";

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The longest wait. Redis takes a timeout of zero to mean for ever, but here it means this long, so that an abandoned
/// connection is eventually released.
const MAX_WAIT: Duration = Duration::from_secs(3600);

fn step(sweep: &mut Sweep<'_>, reply: &mut dyn Reply) -> Result {
    sweep.each(|_, _| {});
    let followers = sweep.map.slots.within(sweep.slots.clone()).map(|(_, slot)| slot.in_sync_followers().count());
    reply.integer(followers.min().unwrap_or(0) as i64);
    Ok(())
}

async fn wait(Request { args, session, router }: Request<'_>, views: &Views) -> Result<Value> {
    let wanted = integer(&args[1])?;
    let timeout = match integer(&args[2]).map_err(|_| Error::fixed("ERR timeout is not an integer or out of range"))? {
        ..0 => return Err(Error::fixed("ERR timeout is negative")),
        0 => MAX_WAIT,
        ms => Duration::from_millis(ms as u64).min(MAX_WAIT),
    };
    let slots = session.written.slots();
    let since_version = session.written.since_version.unwrap_or(u64::MAX);
    let mut followers = 0;
    let poll = async {
        while let Some(count) = count_followers(router, views, &slots, since_version).await {
            followers = count;
            if followers >= wanted {
                return true;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        followers = 0;
        true
    };
    if tokio::time::timeout(timeout, poll).await.is_ok() {
        session.written = Default::default();
    }
    Ok(Kind::Integer(followers).into())
}

/// Returns the lowest number of followers that have the writes, or `None` if a failover may have lost the writes, in
/// which case waiting cannot help.
async fn count_followers(router: &dyn Route, views: &Views, slots: &[Slots], since_version: u64) -> Option<i64> {
    let step = |ack: Ack| {
        let command = Command { args: vec![STEP.into()], ack: ack.into(), ..Default::default() };
        router.sweep(command, slots.to_vec())
    };
    // The first step waits for the followers. The second counts those that were not dropped meanwhile.
    let confirmed = step(Ack::Sync).await.as_error().is_none();
    let count = step(Ack::Async).await.as_integer().filter(|_| confirmed);
    let view = views.get()?;
    let mut assignments = slots.iter().flat_map(|slots| view.map.slots.within(slots.clone()));
    let intact = assignments.all(|(_, slot)| slot.intact_since <= since_version);
    intact.then_some(count.unwrap_or(0))
}
