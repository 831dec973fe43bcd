//! Waits for the slots to move after a change to the cluster, and reports the change.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use ringcache_proto::v1::{NodeStatus, StatusResponse};
use serde::Serialize;

use crate::contact::Contacts;
use crate::error::{Error, Result};
use crate::output::{Report, count, escape, progress_bar};
use crate::parse;

const POLL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct Wait {
    /// Return once the change is committed, while slots may still be moving
    #[arg(long)]
    no_wait: bool,
    /// Stop waiting once no slot has arrived for this long
    // The default outlasts the default heal delay and grace period, and the copying of a slot of several gigabytes.
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = parse::duration)]
    patience: Duration,
}

/// What ends a wait.
#[derive(Clone, Copy)]
pub(crate) enum Goal<'a> {
    Settled,
    /// The node of this name is off the list.
    Gone(&'a str),
}

#[derive(Serialize)]
pub(crate) struct Change {
    /// A version of the map that shows it.
    pub(crate) version: u64,
    /// False if slots may still be moving.
    pub(crate) done: bool,
    /// What holds once it is done.
    #[serde(skip)]
    pub(crate) outcome: String,
}

impl Wait {
    /// Follows the change that was committed as `version` until it has reached its goal.
    pub(crate) async fn until(
        self,
        goal: Goal<'_>,
        contacts: &mut Contacts<'_>,
        version: u64,
        outcome: String,
    ) -> Result<Change> {
        let change = Change { version, done: !self.no_wait, outcome };
        if self.no_wait {
            return Ok(change);
        }
        let (bar, mut progress) = (progress_bar(Some(0)), Progress::new(Instant::now()));
        loop {
            let obstacle = match contacts.find().await.map(|contact| contact.status) {
                Ok(status) if status.version < version => {
                    contacts.move_on();
                    Err(format!("{} has not heard of it", status.answered_by))
                }
                Ok(status) if goal.is_reached(&status) => return Ok(change),
                Ok(status) => {
                    progress.note(Instant::now(), status.unsettled_slots);
                    Ok(goal.obstacle(&status))
                }
                Err(error) => Err(error.to_string()),
            };
            if progress.advanced_at.elapsed() >= self.patience {
                return Err(self.give_up(obstacle));
            }
            bar.set_length(progress.total().into());
            bar.set_position(progress.arrived.into());
            bar.set_message(escape(obstacle.unwrap_or_else(|silence| silence)));
            tokio::time::sleep(POLL).await;
        }
    }

    /// `obstacle` is an error if no node could tell how the change is going.
    fn give_up(self, obstacle: Result<String, String>) -> Error {
        let patience = humantime::format_duration(self.patience);
        let message = |why| format!("the change stands, but has made no progress for {patience}: {why}");
        match obstacle {
            Ok(obstacle) => Error::Failed(message(obstacle + "; see `cachectl status`")),
            Err(silence) => Error::Unreachable(message(silence)),
        }
    }
}

impl Goal<'_> {
    fn is_reached(self, status: &StatusResponse) -> bool {
        match self {
            Self::Settled => status.settled,
            Self::Gone(name) => status.nodes.iter().all(|node| node.name != name),
        }
    }

    fn obstacle(self, status: &StatusResponse) -> String {
        let fact = |node: &NodeStatus| match self {
            Self::Gone(name) if node.name == name => Some(format!("{name} is {}", node.state)),
            _ if node.state == "down" => Some(format!("{} is down", node.name)),
            _ => node.stats.is_none().then(|| format!("{} does not answer", node.name)),
        };
        let mut facts = vec![format!("{} slots to move or copy", count(status.unsettled_slots.into()))];
        facts.extend(status.leader.is_empty().then(|| "no Raft leader".into()));
        facts.extend(status.nodes.iter().filter_map(fact));
        facts.join(", ")
    }
}

/// Counts slots as they settle. Another change can add to the work meanwhile, and undoes none of what is counted.
struct Progress {
    arrived: u32,
    left: u32,
    advanced_at: Instant,
}

impl Progress {
    fn new(now: Instant) -> Self {
        Self { arrived: 0, left: 0, advanced_at: now }
    }

    fn note(&mut self, now: Instant, left: u32) {
        if left < self.left {
            (self.arrived, self.advanced_at) = (self.arrived + (self.left - left), now);
        }
        self.left = left;
    }

    fn total(&self) -> u32 {
        self.arrived + self.left
    }
}

impl Report for Change {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        if self.done {
            writeln!(out, "{}", escape(&self.outcome))
        } else {
            writeln!(out, "The change is committed. `cachectl status` shows when the slots have settled.")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_slots_that_settle_are_progress_even_after_more_work_was_added() {
        let start = Instant::now();
        let mut progress = Progress::new(start);
        let mut note = |second, left| {
            progress.note(start + Duration::from_secs(second), left);
            (progress.arrived, progress.total(), (progress.advanced_at - start).as_secs())
        };
        assert_eq!(note(1, 100), (0, 100, 0));
        assert_eq!(note(2, 40), (60, 100, 2));
        assert_eq!(note(3, 40), (60, 100, 2));
        assert_eq!(note(4, 500), (60, 560, 2));
        assert_eq!(note(5, 499), (61, 560, 5));
    }
}
