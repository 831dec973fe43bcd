use std::collections::BTreeMap;
use std::io::{self, Write};
use std::time::Duration;

use ringcache_proto::v1::standings_response::Panel;
use ringcache_proto::v1::{CompareRequest, GetStandingsRequest, StandingsResponse};
use ringcache_store::{Eviction, MIN_Z_SCORE, z_score};
use serde::Serialize;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{Report, Table, count, escape, percent};
use crate::parse;
use crate::probe::Probe;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const NOT_FULL: &str = "The sampled keys have all fitted in memory so far, so the policies cannot differ.";

/// Show how eviction policies do on live traffic, and what more or less memory would give
#[derive(Debug, clap::Args)]
pub(crate) struct Policy {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Run two policies side by side on a sample of live traffic. Neither touches the data
    Compare {
        first: Eviction,
        second: Eviction,
        /// For how long. Both start empty, and count from when they are full. Ctrl-C ends it early
        #[arg(long, default_value = "30s", value_parser = parse::duration)]
        duration: Duration,
    },
}

/// All the shards' panels together.
#[derive(Default, Serialize)]
struct Scores {
    reads: u64,
    sampled_reads: u64,
    hit_ratio: Option<f64>,
    /// Whether any policy has had to evict.
    full: bool,
    standings: Vec<Standing>,
    #[serde(skip)]
    other_sizes: Vec<Standing>,
}

#[derive(Serialize)]
struct Standing {
    policy: String,
    #[serde(skip)]
    scale: f32,
    hit_ratio: Option<f64>,
    /// Against the policy in charge, or the first of a comparison.
    z: f64,
}

#[derive(Serialize)]
struct Overview {
    setting: String,
    /// How many shards each policy is in charge of.
    active: BTreeMap<String, usize>,
    #[serde(flatten)]
    scores: Scores,
    by_memory: Vec<Estimate>,
}

#[derive(Serialize)]
struct Estimate {
    memory: f32,
    hit_ratio: Option<f64>,
}

#[derive(Serialize)]
struct Comparison {
    #[serde(flatten)]
    scores: Scores,
    /// `None` if the difference could be chance.
    winner: Option<String>,
}

impl Policy {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let mut probe = Probe::connect(context).await?;
        let Some(Action::Compare { first, second, duration }) = self.action else {
            let answers = probe.ask(async |mut node| node.get_standings(GetStandingsRequest {}).await).await?;
            return context.print(&Overview::new(probe.settings.remove("eviction").unwrap_or_default(), &answers));
        };
        let request = CompareRequest { id: probe.id, first: first.to_string(), second: second.to_string() };
        let mut scores = Scores::default();
        let step = async |probe: &mut Probe| {
            scores = Scores::of(&probe.ask(async |mut node| node.compare(request.clone()).await).await?);
            let figures = scores.standings.iter().map(|it| format!("{} {}", it.policy, percent(it.hit_ratio)));
            Ok(Some(if scores.full { figures.collect::<Vec<_>>().join(", ") } else { "filling".into() }))
        };
        probe.watch(duration, POLL_INTERVAL, step).await?;
        if scores.reads == 0 {
            return Err(Error::Failed(
                "the cluster served no reads in that time, so there is nothing to compare".into(),
            ));
        }
        let z = scores.standings.last().map_or(0.0, |second| second.z);
        let winner = (z.abs() >= MIN_Z_SCORE).then(|| if z > 0.0 { second } else { first }.to_string());
        context.print(&Comparison { scores, winner })
    }
}

impl Scores {
    /// Every panel has its entrants in the same order.
    fn of(answers: &[StandingsResponse]) -> Self {
        let panels = || answers.iter().flat_map(|answer| &answer.panels);
        let sum = |figure: &dyn Fn(&Panel) -> Option<f64>| panels().filter_map(figure).sum::<f64>();
        let reads = sum(&|panel| Some(panel.reads));
        let hit_ratio = |misses: f64| (reads >= 1.0).then(|| 1.0 - misses / reads);
        let entrants = panels().next().into_iter().flat_map(|panel| panel.entrants.iter().enumerate());
        let standings = entrants.map(|(at, entrant)| Standing {
            policy: entrant.policy.clone(),
            scale: entrant.scale,
            hit_ratio: hit_ratio(sum(&|panel| Some(panel.entrants.get(at)?.misses))),
            z: z_score(
                sum(&|panel| Some(panel.entrants.get(at)?.wins)),
                sum(&|panel| Some(panel.entrants.get(at)?.losses)),
            ),
        });
        let (standings, other_sizes) = standings.partition(|standing| standing.scale == 1.0);
        Self {
            reads: reads as u64,
            sampled_reads: sum(&|panel| Some(panel.sampled_reads)) as u64,
            hit_ratio: hit_ratio(sum(&|panel| Some(panel.misses))),
            full: panels().any(|panel| panel.full),
            standings,
            other_sizes,
        }
    }

    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut table = Table::new(&["POLICY"], &["HIT RATIO", "Z"]);
        self.standings.iter().for_each(|it| table.push([&it.policy, &percent(it.hit_ratio), &format!("{:+.1}", it.z)]));
        let (reads, sampled) = (count(self.reads), count(self.sampled_reads));
        writeln!(
            out,
            "The cluster hit {} of its last {reads} reads. Estimates from {sampled}:",
            percent(self.hit_ratio)
        )?;
        writeln!(out, "\n{table}")
    }
}

impl Overview {
    fn new(setting: String, answers: &[StandingsResponse]) -> Self {
        let (mut active, mut scores) = (BTreeMap::new(), Scores::of(answers));
        answers.iter().flat_map(|answer| &answer.active).for_each(|name| *active.entry(name.clone()).or_default() += 1);
        scores.standings.sort_by(|a, b| b.hit_ratio.unwrap_or(0.0).total_cmp(&a.hit_ratio.unwrap_or(0.0)));
        // A small sample can put an estimate on the wrong side of what was measured.
        let bounded = |scale: f32, (estimate, measured): (f64, f64)| match scale < 1.0 {
            true => estimate.min(measured),
            false if scores.full => estimate.max(measured),
            false => measured,
        };
        let sizes = scores.other_sizes.iter();
        let sizes = sizes.map(|it| (it.scale, it.hit_ratio.zip(scores.hit_ratio).map(|both| bounded(it.scale, both))));
        let sizes = sizes.chain(scores.standings.first().map(|_| (1.0, scores.hit_ratio)));
        let mut by_memory: Vec<Estimate> = sizes.map(|(memory, hit_ratio)| Estimate { memory, hit_ratio }).collect();
        by_memory.sort_by(|a, b| a.memory.total_cmp(&b.memory));
        Self { setting, active, scores, by_memory }
    }
}

impl Report for Overview {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let setting = escape(&self.setting);
        if self.scores.standings.is_empty() {
            return writeln!(
                out,
                "Eviction is {setting}. Only auto keeps standings; `cachectl policy compare` works with any."
            );
        }
        let shards: usize = self.active.values().sum();
        let active = self.active.iter().map(|(name, count)| format!("{} in {count}", escape(name)));
        writeln!(out, "Eviction is {setting}: {} of {shards} shards.", active.collect::<Vec<_>>().join(", "))?;
        if self.scores.reads == 0 {
            return writeln!(out, "There have been no reads to judge by.");
        }
        self.scores.write(out)?;
        let mut table = Table::new(&["MEMORY"], &["HIT RATIO"]);
        self.by_memory.iter().for_each(|it| table.push([format!("{}×", it.memory), percent(it.hit_ratio)]));
        writeln!(out, "\n{table}")?;
        if self.scores.full { Ok(()) } else { writeln!(out, "\n{NOT_FULL}") }
    }
}

impl Report for Comparison {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        self.scores.write(out)?;
        match &self.winner {
            Some(winner) => writeln!(out, "\n{winner} is better."),
            None if self.scores.full => {
                writeln!(out, "\nThe difference could be chance. A longer --duration may settle it.")
            }
            None => writeln!(out, "\n{NOT_FULL} Try a longer --duration."),
        }
    }
}
