use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;

use crate::context::Context;
use crate::error::{Result, check};
use crate::health::copies::{self, Comparison};
use crate::health::{Finding, examine};
use crate::output::{Report, count, escape};

/// Compare the copies of every slot, and explain whatever is unhealthy, with the next step
#[derive(Debug, clap::Args)]
pub(crate) struct Check {
    /// Leave out the comparison, which reads every key on every node
    #[arg(long)]
    quick: bool,
}

#[derive(Serialize)]
struct Verdict {
    healthy: bool,
    findings: Vec<Finding>,
    copies: Option<Comparison>,
}

impl Check {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let status = context.status().await?;
        let copies = if self.quick || status.nodes.is_empty() { None } else { Some(copies::compare(context).await?) };
        let findings: Vec<Finding> = copies.iter().flat_map(explain).chain(examine(&status)).collect();
        let healthy = !findings.iter().any(|finding| finding.is_problem);
        context.print(&Verdict { healthy, findings, copies })?;
        check(healthy, || "the cluster is not healthy".into())
    }
}

fn explain(copies: &Comparison) -> Vec<Finding> {
    let mut by_follower: BTreeMap<&str, Vec<u16>> = BTreeMap::new();
    copies.differing.iter().for_each(|it| by_follower.entry(&it.follower).or_default().push(it.slot));
    let differing = by_follower.into_iter().map(|(name, slots)| {
        Finding::problem(
            format!("{name} differs from the primary in {} slots, such as {}", count(slots.len() as u64), slots[0]),
            format!(
                "`cachectl node drain {name}` and then `cachectl node drain {name} --cancel` copy them afresh. This is a \
                 fault of the machine or of ringcache, so keep the logs, and report it."
            ),
        )
    });
    let unreachable = copies.unreachable.iter().map(|name| {
        Finding::problem(
            format!("{name} could not be asked for its copies"),
            "Run this from where its gRPC address is in reach.",
        )
    });
    differing.chain(unreachable).collect()
}

impl Report for Verdict {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        for Finding { is_problem, what, next_step } in &self.findings {
            let label = if *is_problem { "Problem" } else { "Note" };
            writeln!(out, "{label:<7}  {}.\n         {}\n", escape(what), escape(next_step))?;
        }
        if let Some(Comparison { equal_slots, lone_slots, busy_slots, differing, .. }) = &self.copies {
            let others = [
                (differing.len() as u32, "differ"),
                (*lone_slots, "have one copy"),
                (*busy_slots, "were too busy to compare"),
            ];
            let others =
                others.iter().filter(|it| it.0 > 0).map(|(slots, fact)| format!(", {} {fact}", count((*slots).into())));
            writeln!(out, "{} slots have equal copies{}.", count((*equal_slots).into()), others.collect::<String>())?;
        }
        if self.healthy { writeln!(out, "The cluster is healthy.") } else { Ok(()) }
    }
}
