use std::io::{self, Write};

use ringcache_proto::v1::{RebalanceRequest, rebalance_response};
use serde::Serialize;

use crate::change::{Change, Goal, Wait};
use crate::contact::Contacts;
use crate::context::Context;
use crate::error::Result;
use crate::output::{Report, Table, count};

/// Undo every `failover`, and rebuild the copies of nodes that are down without waiting for them
#[derive(Debug, clap::Args)]
pub(crate) struct Rebalance {
    /// Only show what would move
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    wait: Wait,
}

#[derive(Serialize)]
struct Plan {
    dry_run: bool,
    #[serde(flatten)]
    change: Change,
    handovers: u32,
    copies: u32,
    nodes: Vec<Share>,
}

#[derive(Serialize)]
struct Share {
    name: String,
    primary_slots: u32,
    follower_slots: u32,
    target_primary_slots: u32,
    target_follower_slots: u32,
}

impl Rebalance {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let (mut contacts, dry_run) = (Contacts::new(context), self.dry_run);
        let request = RebalanceRequest { dry_run };
        let plan = contacts.find().await?.admin(async |mut admin| admin.rebalance(request).await).await?;
        let change = if dry_run {
            Change { version: plan.version, done: false, outcome: String::new() }
        } else {
            self.wait.until(Goal::Settled, &mut contacts, plan.version, "Every slot is at its target.".into()).await?
        };
        let nodes = plan.nodes.into_iter().map(Share::from).collect();
        context.print(&Plan { dry_run, change, handovers: plan.handovers, copies: plan.copies, nodes })
    }
}

impl Report for Plan {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut table = Table::new(&["NAME"], &["PRIMARY", "TARGET", "FOLLOWER", "TARGET"]);
        for node in &self.nodes {
            let slots =
                [node.primary_slots, node.target_primary_slots, node.follower_slots, node.target_follower_slots];
            table.push([node.name.clone()].into_iter().chain(slots.map(|slots| count(slots.into()))));
        }
        let [handovers, copies] = [self.handovers, self.copies].map(|slots| count(slots.into()));
        let work = format!("{handovers} handovers and {copies} new copies");
        if self.dry_run {
            return writeln!(out, "{table}\n\nThis would take {work}.");
        }
        write!(out, "{table}\n\nThis {} {work}. ", if self.change.done { "took" } else { "takes" })?;
        self.change.write_text(out)
    }
}

impl From<rebalance_response::Share> for Share {
    fn from(share: rebalance_response::Share) -> Self {
        Self {
            name: share.name,
            primary_slots: share.primary_slots,
            follower_slots: share.follower_slots,
            target_primary_slots: share.target_primary_slots,
            target_follower_slots: share.target_follower_slots,
        }
    }
}
