use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use crossterm::style::{StyledContent, Stylize};
use ringcache_proto::size;
use ringcache_proto::v1::{NodeStats, NodeStatus, StatusResponse};
use serde::Serialize;

use crate::contact::Contacts;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::health::{Finding, examine};
use crate::output::{self, Report, Screen, Table, count, escape, percent, ratio};
use crate::parse;

const TREND_SAMPLES: usize = 60;

/// Watch the nodes' throughput, hits, latency and memory. Press q to leave
#[derive(Debug, clap::Args)]
pub(crate) struct Top {
    /// How often to refresh
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse::duration)]
    interval: Duration,
    /// Print this many refreshes, one below the other [default: 1 with --json, or without a terminal]
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<u64>,
}

#[derive(Serialize)]
struct Frame {
    commands_per_second: u64,
    hit_ratio: Option<f64>,
    findings: Vec<Finding>,
    nodes: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    name: String,
    state: String,
    primary_slots: u32,
    /// `None` unless the node has answered twice running.
    load: Option<Load>,
}

#[derive(Serialize)]
struct Load {
    commands_per_second: u64,
    hits_per_second: u64,
    misses_per_second: u64,
    evictions_per_second: u64,
    p50_us: u64,
    p99_us: u64,
    /// In cores.
    cpu: f64,
    keys: u64,
    used_memory_bytes: u64,
    max_memory_bytes: u64,
    connections: u64,
}

struct Watch<'a> {
    contacts: Contacts<'a>,
    last: StatusResponse,
    interval: Duration,
}

impl Top {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let mut contacts = Contacts::new(context);
        let mut watch = Watch { last: contacts.find().await?.status, contacts, interval: self.interval };
        if self.count.is_none() && !context.json && io::stdout().is_terminal() {
            return watch.show().await.map_err(|error| Error::Failed(format!("cannot use the terminal: {error}")));
        }
        for _ in 0..self.count.unwrap_or(1) {
            if output::print_item(&watch.next().await?, context.json)?.is_break() {
                break;
            }
        }
        Ok(())
    }
}

impl Watch<'_> {
    async fn next(&mut self) -> Result<Frame> {
        tokio::time::sleep(self.interval).await;
        let before = std::mem::replace(&mut self.last, self.contacts.find().await?.status);
        Ok(Frame::between(&before, &self.last))
    }

    async fn show(&mut self) -> io::Result<()> {
        let (screen, mut trend) = (Screen::take()?, Vec::new());
        let mut frame = Ok(Frame::between(&self.last, &self.last));
        let mut left = std::pin::pin!(screen.left());
        loop {
            let title = format!("{}   q leaves", sparkline(&trend)).cyan();
            let lines = frame.as_ref().map_or_else(|error: &Error| vec![escape(error.to_string()).red()], Frame::lines);
            screen.draw([title].into_iter().chain(lines))?;
            frame = tokio::select! {
                frame = self.next() => frame,
                left = &mut left => return left,
            };
            trend.push(frame.as_ref().map_or(0, |frame| frame.commands_per_second));
            trend.drain(..trend.len().saturating_sub(TREND_SAMPLES));
        }
    }
}

impl Frame {
    fn between(before: &StatusResponse, now: &StatusResponse) -> Self {
        let row = |node: &NodeStatus| {
            let earlier = before.nodes.iter().find(|it| it.name == node.name).and_then(|it| it.stats.as_ref());
            let load = earlier.zip(node.stats.as_ref()).and_then(|(before, now)| Load::between(before, now));
            Row { name: node.name.clone(), state: node.state.clone(), primary_slots: node.primary_slots, load }
        };
        let nodes: Vec<Row> = now.nodes.iter().map(row).collect();
        let sum = |figure: fn(&Load) -> u64| nodes.iter().flat_map(|node| &node.load).map(figure).sum::<u64>();
        let hit_ratio = ratio(sum(|load| load.hits_per_second), sum(|load| load.misses_per_second));
        Self { commands_per_second: sum(|load| load.commands_per_second), hit_ratio, findings: examine(now), nodes }
    }

    fn lines(&self) -> Vec<StyledContent<String>> {
        let numbers = ["SLOTS", "CMDS/S", "HITS", "P99", "EVICT/S", "CPU", "KEYS", "MEMORY"];
        let mut table = Table::new(&["NODE", "STATE"], &numbers);
        for Row { name, state, primary_slots, load } in &self.nodes {
            let figures = load.as_ref().map_or(["-"; 7].map(str::to_owned), Load::cells);
            table.push([name.clone(), state.clone(), count((*primary_slots).into())].into_iter().chain(figures));
        }
        let (commands, hits) = (count(self.commands_per_second), percent(self.hit_ratio));
        let mut lines = vec![format!("{commands} commands a second, {hits} hits").bold()];
        lines.extend((!self.findings.iter().any(|it| it.is_problem)).then(|| "Healthy".to_owned().green()));
        lines.extend(
            self.findings
                .iter()
                .map(|it| if it.is_problem { escape(&it.what).red() } else { escape(&it.what).yellow() }),
        );
        lines.extend(format!("\n{table}\n\n").lines().map(|line| line.to_owned().stylize()));
        lines
    }
}

impl Report for Frame {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        self.lines().iter().try_for_each(|line| writeln!(out, "{}", line.content()))
    }
}

impl Load {
    /// `None` across a restart.
    fn between(before: &NodeStats, now: &NodeStats) -> Option<Self> {
        let elapsed_ms = now.uptime_ms.checked_sub(before.uptime_ms)?.max(1);
        let rate = |figure: fn(&NodeStats) -> u64| figure(now).saturating_sub(figure(before)) * 1000 / elapsed_ms;
        Some(Self {
            commands_per_second: rate(|stats| stats.commands),
            hits_per_second: rate(|stats| stats.hits),
            misses_per_second: rate(|stats| stats.misses),
            evictions_per_second: rate(|stats| stats.evicted_keys),
            p50_us: now.p50_us,
            p99_us: now.p99_us,
            cpu: rate(|stats| stats.user_cpu_us + stats.system_cpu_us) as f64 / 1e6,
            keys: now.databases.iter().map(|database| database.keys).sum(),
            used_memory_bytes: now.used_memory_bytes,
            max_memory_bytes: now.max_memory_bytes,
            connections: now.connections,
        })
    }

    fn cells(&self) -> [String; 7] {
        let full = 100 * self.used_memory_bytes / self.max_memory_bytes.max(1);
        [
            count(self.commands_per_second),
            percent(ratio(self.hits_per_second, self.misses_per_second)),
            if self.p99_us == 0 { "-".into() } else { format!("{:.2} ms", self.p99_us as f64 / 1e3) },
            count(self.evictions_per_second),
            format!("{:.0}%", 100.0 * self.cpu),
            count(self.keys),
            format!("{} {full:>3}%", size::format(self.used_memory_bytes)),
        ]
    }
}

fn sparkline(values: &[u64]) -> String {
    let highest = values.iter().copied().max().unwrap_or(0).max(1);
    values.iter().map(|value| ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'][(7 * value / highest) as usize]).collect()
}
