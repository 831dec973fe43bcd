use std::io::{self, Write};
use std::mem::discriminant;

use futures_util::{StreamExt, stream};
use serde::Serialize;
use tokio::task::spawn_blocking;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{self, Report, Table, count, percent, progress_bar};
use crate::parse;
use crate::simulation::{Capacity, Contender, MAX_REQUESTS, MAX_SIZE, Outcome, Reads, write_chart};
use crate::trace::{Source, Trace};

/// Run eviction policies over a trace, offline, beside Belady's optimum
#[derive(Debug, clap::Args)]
pub(crate) struct Simulate {
    /// A number of entries, or a size such as 64mb. Several, with commas between, give a curve
    #[arg(long, required = true, value_delimiter = ',', action = clap::ArgAction::Append)]
    capacity: Vec<Capacity>,
    /// Policies with commas between, or all
    #[arg(long, default_value = "all", value_delimiter = ',', action = clap::ArgAction::Append)]
    policy: Vec<String>,
    /// The size of a key that the trace gives none for
    #[arg(long, value_name = "SIZE", default_value = "1KiB", value_parser = parse::value_size)]
    value_size: usize,
    /// Print CSV
    #[arg(long, conflicts_with_all = ["svg", "json"])]
    csv: bool,
    /// Print a chart, as SVG
    #[arg(long, conflicts_with = "json")]
    svg: bool,
    #[command(flatten)]
    source: Source,
}

#[derive(Serialize)]
#[serde(transparent)]
struct Results<'a> {
    /// By policy, and then by capacity.
    outcomes: Vec<Outcome>,
    #[serde(skip)]
    command: &'a Simulate,
    #[serde(skip)]
    reads: &'a Reads,
}

impl Simulate {
    pub(crate) async fn run(mut self, context: &Context) -> Result<()> {
        self.capacity.sort_unstable();
        self.capacity.dedup();
        if self.capacity.iter().any(|capacity| discriminant(capacity) != discriminant(&self.capacity[0])) {
            return Err(Error::Usage("give every --capacity in entries, or every one as a size".into()));
        }
        let (policies, reads) = (self.policies()?, std::sync::Arc::new(self.load()?));
        let runs = policies.iter().flat_map(|&policy| self.capacity.iter().map(move |&capacity| (policy, capacity)));
        let bar = progress_bar(Some((policies.len() * self.capacity.len()) as u64));
        let start = |(policy, capacity)| {
            let reads = reads.clone();
            spawn_blocking(move || reads.run(policy, capacity))
        };
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let outcomes = stream::iter(runs).map(start).buffered(threads).inspect(|_| bar.inc(1));
        let outcomes = outcomes.map(|outcome| outcome.expect("a simulation panicked")).collect().await;
        bar.finish_and_clear();
        context.print(&Results { outcomes, command: &self, reads: &reads })
    }

    /// Each once, and the optimum in any case.
    fn policies(&self) -> Result<Vec<Contender>> {
        let mut policies: Vec<Contender> = Vec::new();
        for word in self.policy.iter().map(String::as_str).chain(["belady"]) {
            let named =
                Contender::named(word).map_err(|why| Error::Usage(format!("invalid policy '{word}': {why}")))?;
            let new: Vec<Contender> = named.into_iter().filter(|policy| !policies.contains(policy)).collect();
            policies.extend(new);
        }
        Ok(policies)
    }

    fn load(&self) -> Result<Reads> {
        let (source, (input, length)) = (&self.source, self.source.open()?);
        let bar = progress_bar(length).with_message("reading");
        let mut trace = Trace::new(bar.wrap_read(input), &source.hints, MAX_SIZE).map_err(|why| source.error(why))?;
        let reads = Reads::load(&mut trace, self.value_size).map_err(|why| source.error(why))?;
        bar.finish_and_clear();
        if trace.next().is_some() {
            return Err(source.error(format!("it has over {} requests; cut it short", count(MAX_REQUESTS as u64))));
        }
        trace.warning().inspect(|warning| output::complain(format_args!("warning: {warning}")));
        if reads.len() == 0 { Err(source.no_requests()) } else { Ok(reads) }
    }
}

impl Report for Results<'_> {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let Simulate { capacity: capacities, csv, svg, .. } = self.command;
        let mut curves: Vec<&[Outcome]> = self.outcomes.chunks(capacities.len()).collect();
        if *svg {
            return write_chart(&curves, out);
        }
        if *csv {
            writeln!(out, "policy,capacity,hit_ratio")?;
            let mut outcomes = self.outcomes.iter();
            return outcomes
                .try_for_each(|it| writeln!(out, "{},{},{:.6}", it.policy, it.capacity.number(), it.hit_ratio));
        }
        let total = |curve: &[Outcome]| curve.iter().map(|outcome| outcome.hit_ratio).sum::<f64>();
        curves.sort_by(|a, b| total(b).total_cmp(&total(a)));
        let headings: Vec<String> = capacities.iter().map(Capacity::to_string).collect();
        let mut table = Table::new(&["POLICY"], &headings.iter().map(String::as_str).collect::<Vec<_>>());
        for curve in curves {
            let ratios = curve.iter().map(|outcome| percent(Some(outcome.hit_ratio)));
            table.push([curve[0].policy.to_string()].into_iter().chain(ratios));
        }
        let [reads, keys] = [self.reads.len(), self.reads.distinct].map(|number| count(number as u64));
        let unit = if matches!(capacities[0], Capacity::Entries(_)) { "entries" } else { "memory" };
        writeln!(out, "Hit ratio by {unit}, over {reads} reads of {keys} keys\n\n{table}")?;
        if self.reads.share_of_keys < 1.0 {
            let share = percent(Some(self.reads.share_of_keys));
            writeln!(out, "\nThe trace has {share} of the keys. Each capacity is that of a cache for all of them.")?;
        }
        Ok(())
    }
}
