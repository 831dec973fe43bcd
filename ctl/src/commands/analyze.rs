use std::io::{self, Write};
use std::path::PathBuf;

use bytes::Bytes;
use futures_util::TryStreamExt;
use ringcache_proto::size;
use serde::Serialize;

use super::scan::Selection;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::keys::Facts;
use crate::keys::patterns::{Patterns, Totals};
use crate::output::{self, Data, Report, Table, count, escape, percent, progress_bar, ratio, time_left};

const KEYS_IN_FLIGHT: usize = 256;
/// Each band's name, and the TTL in seconds that it ends before.
const TTL_BANDS: [(&str, u64); 7] = [
    ("under 1 minute", 60),
    ("1 to 10 minutes", 600),
    ("10 to 60 minutes", 3600),
    ("1 to 24 hours", 86_400),
    ("1 to 7 days", 604_800),
    ("7 days or more", u64::MAX),
    ("none", 0),
];

/// Show what takes the memory: by key pattern, the largest keys, and by TTL. This does not count as a use of any key
#[derive(Debug, clap::Args)]
pub(crate) struct Analyze {
    #[command(flatten)]
    selection: Selection,
    /// How many patterns and largest keys to list
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u16).range(1..))]
    top: u16,
    /// Write the findings as CSV: to this file, or with none to standard output
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-", value_parser = file_name)]
    csv: Option<PathBuf>,
}

#[derive(Serialize)]
struct Analysis<'a> {
    #[serde(flatten)]
    all: Totals,
    patterns: Vec<Group<'a>>,
    largest: Vec<Large<'a>>,
    ttls: Vec<Group<'a>>,
}

#[derive(Serialize)]
struct Group<'a> {
    name: Data<'a>,
    #[serde(flatten)]
    totals: Totals,
}

#[derive(Serialize)]
struct Large<'a> {
    key: Data<'a>,
    #[serde(flatten)]
    facts: &'a Facts,
}

#[derive(Serialize)]
struct Csv<'a>(&'a Analysis<'a>);

fn file_name(text: &str) -> Result<PathBuf, &'static str> {
    if text.contains(['*', '?']) { Err("this looks like a pattern; put that before --csv") } else { Ok(text.into()) }
}

impl Analyze {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let (cache, top) = (&context.client().await?, usize::from(self.top));
        let known_total = cache.db_size().await.ok().filter(|_| self.selection.pattern().is_none());
        let bar = progress_bar(known_total.map(|keys| keys.min(self.selection.limit.unwrap_or(usize::MAX) as u64)));
        let (mut all, mut patterns, mut ttls) = (Totals::default(), Patterns::default(), [Totals::default(); 7]);
        let mut largest: Vec<(Bytes, Facts)> = Vec::new();
        let inspect = async |key: Bytes| Ok(Facts::of(cache, &key).await?.map(|facts| (key, facts)));
        let mut found = self.selection.keys(cache).map_ok(inspect).try_buffer_unordered(KEYS_IN_FLIGHT);
        while let Some(found) = found.try_next().await? {
            bar.inc(1);
            let Some((key, facts)) = found else { continue };
            let totals = Totals { keys: 1, bytes: facts.bytes, expiring_keys: facts.ttl_ms.is_some().into() };
            let band = TTL_BANDS.iter().position(|&(_, end_s)| facts.ttl_ms.is_some_and(|ms| ms / 1000 < end_s));
            ttls[band.unwrap_or(TTL_BANDS.len() - 1)] += totals;
            all += totals;
            patterns.add(&key, totals);
            let rank = largest.partition_point(|(_, other)| other.bytes >= facts.bytes);
            largest.insert(rank, (Bytes::copy_from_slice(&key), facts));
            largest.truncate(top);
        }
        bar.finish_and_clear();
        let patterns = patterns.largest_first();
        self.write(
            context,
            &Analysis {
                all,
                patterns: patterns
                    .iter()
                    .take(top)
                    .map(|(name, totals)| Group { name: Data(name), totals: *totals })
                    .collect(),
                largest: largest.iter().map(|(key, facts)| Large { key: Data(key), facts }).collect(),
                ttls: TTL_BANDS
                    .iter()
                    .zip(ttls)
                    .map(|(band, totals)| Group { name: Data(band.0.as_bytes()), totals })
                    .collect(),
            },
        )
    }

    fn write(&self, context: &Context, analysis: &Analysis<'_>) -> Result<()> {
        match &self.csv {
            Some(path) if path.as_os_str() == "-" => output::print(&Csv(analysis), false),
            Some(path) => {
                let written = std::fs::File::create(path).and_then(|mut file| Csv(analysis).write_text(&mut file));
                context.print(analysis)?;
                written.map_err(|error| Error::Failed(format!("cannot write {}: {error}", path.display())))
            }
            None => context.print(analysis),
        }
    }
}

impl Report for Analysis<'_> {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        if self.all.keys == 0 {
            return writeln!(out, "There are no such keys in this database; --db chooses another.");
        }
        let groups = |title: &str, groups: &[Group<'_>]| {
            let mut table = Table::new(&[title], &["KEYS", "MEMORY", "SHARE", "MEAN SIZE", "WITH TTL"]);
            for Group { name, totals } in groups.iter().filter(|group| group.totals.keys > 0) {
                let Totals { keys, bytes, expiring_keys } = *totals;
                let [share, expiring] = [(bytes, self.all.bytes), (expiring_keys, keys)]
                    .map(|(part, all)| percent(ratio(part, all - part)));
                table.push([
                    escape(name.0),
                    count(keys),
                    size::format(bytes),
                    share,
                    size::format(bytes / keys),
                    expiring,
                ]);
            }
            table
        };
        let mut largest = Table::new(&["LARGEST KEY", "TYPE"], &["LENGTH", "MEMORY", "TTL"]);
        for Large { key, facts } in &self.largest {
            let name = escape(&key.0[..key.0.len().min(100)]) + if key.0.len() > 100 { "…" } else { "" };
            largest.push([
                name,
                facts.kind.clone(),
                count(facts.length),
                size::format(facts.bytes),
                time_left(facts.ttl_ms),
            ]);
        }
        writeln!(out, "{} keys take {}, for one copy of each.", count(self.all.keys), size::format(self.all.bytes))?;
        writeln!(out, "\n{}\n\n{largest}\n\n{}", groups("PATTERN", &self.patterns), groups("TTL", &self.ttls))
    }
}

impl Report for Csv<'_> {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut csv = csv::Writer::from_writer(out);
        csv.write_record(["section", "name", "keys", "bytes", "expiring_keys", "type"])?;
        let mut row = |section: &str, name: Data<'_>, totals: Totals, kind: &str| {
            // A spreadsheet would run a cell that starts like a formula.
            let name = escape(name.0);
            let name = if name.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{name}") } else { name };
            csv.serialize((section, name, totals.keys, totals.bytes, totals.expiring_keys, kind))
        };
        self.0.patterns.iter().try_for_each(|group| row("pattern", group.name, group.totals, ""))?;
        for Large { key, facts } in &self.0.largest {
            row(
                "largest",
                *key,
                Totals { keys: 1, bytes: facts.bytes, expiring_keys: facts.ttl_ms.is_some().into() },
                &facts.kind,
            )?;
        }
        self.0.ttls.iter().try_for_each(|group| row("ttl", group.name, group.totals, ""))?;
        csv.flush()
    }
}
