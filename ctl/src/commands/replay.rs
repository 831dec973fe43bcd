use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::pin::pin;
use std::time::{Duration, Instant};

use serde::Serialize;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::outage::{Outage, Patience};
use crate::output::{self, Report, Table, count, escape, percent, progress_bar, ratio};
use crate::parse;
use crate::playback::{Player, Score};
use crate::trace::{Hints, Request, Source, Trace, TraceError};

const READ_AHEAD: usize = 2048;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// Play a trace against the cluster: read each key, fill it on a miss, and verify every hit
#[derive(Debug, clap::Args)]
pub(crate) struct Replay {
    /// The size of a value whose line gives none
    #[arg(long, value_name = "SIZE", default_value = "1KiB", value_parser = parse::value_size)]
    value_size: usize,
    /// Put before every key. Give a new one to start cold after an earlier run
    #[arg(long, default_value = "cachectl:replay:")]
    prefix: OsString,
    /// Concurrent callers. Each key keeps its order, and with 1 the whole trace does
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = clap::value_parser!(u16).range(1..=1024))]
    callers: u16,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    source: Source,
}

#[derive(Serialize)]
struct Summary {
    #[serde(flatten)]
    score: Score,
    hit_ratio: Option<f64>,
    seconds: f64,
    requests_per_second: f64,
}

impl Replay {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let (input, length) = self.source.open()?;
        let outage = Outage::new(self.patience, context.timeout);
        let prefix = self.prefix.as_encoded_bytes().to_vec();
        let player = Player::new(context.client().await?, prefix, self.value_size, outage);

        let bar = progress_bar(length);
        let input = bar.wrap_read(input);
        let (sender, requests) = mpsc::channel(READ_AHEAD);
        let hints = self.source.hints.clone();
        let reader = spawn_blocking(move || read(input, &hints, &sender));
        let start = Instant::now();
        let mut playing = pin!(player.play(requests, self.callers.into()));
        let played = loop {
            match timeout(PROGRESS_INTERVAL, &mut playing).await {
                Ok(played) => break played,
                Err(_) => bar.set_message(Summary::new(player.score(), start).brief()),
            }
        };
        bar.finish_and_clear();

        let summary = Summary::new(player.score(), start);
        if played.is_ok() {
            let read = reader.await.expect("the trace's reader panicked");
            if let Some(warning) = read.map_err(|error| self.source.error(error))? {
                output::complain(format_args!("warning: {warning}"));
            }
            if summary.score.requests == 0 {
                return Err(self.source.no_requests());
            }
        }
        context.print(&summary)?;
        summary.verdict().and(played)
    }
}

/// Returns the trace's warning, if it has one.
fn read(input: impl Read, hints: &Hints, requests: &mpsc::Sender<Request>) -> Result<Option<String>, TraceError> {
    let mut trace = Trace::new(input, hints, parse::MAX_VALUE_BYTES)?;
    for request in &mut trace {
        let request = request?;
        if request.is_read && requests.blocking_send(request).is_err() {
            break;
        }
    }
    Ok(trace.warning())
}

impl Summary {
    fn new(score: Score, start: Instant) -> Self {
        let seconds = start.elapsed().as_secs_f64();
        let hit_ratio = ratio(score.hits, score.requests - score.hits);
        Self { hit_ratio, seconds, requests_per_second: score.requests as f64 / seconds, score }
    }

    fn brief(&self) -> String {
        let [requests, rate] = [self.score.requests, self.requests_per_second as u64].map(count);
        format!("{requests} requests, {rate} a second, {} hits", percent(self.hit_ratio))
    }

    fn verdict(&self) -> Result<()> {
        let score = &self.score;
        match (&score.first_wrong_key, &score.first_error) {
            (Some(key), _) => Err(Error::Failed(format!(
                "{} reads gave a wrong value, the first for '{}'; if other programs write there, change --prefix",
                count(score.wrong_values),
                escape(key)
            ))),
            (None, Some(error)) if score.failed_reads == score.requests => {
                Err(Error::Unreachable(format!("every read failed: {error}; see `cachectl status`")))
            }
            _ => Ok(()),
        }
    }
}

impl Report for Summary {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let score = &self.score;
        let [hits, misses] = [score.hits, score.misses].map(count);
        let [reads, fills, unknown] = [score.failed_reads, score.failed_fills, score.unknown_fills].map(count);
        let fields = [
            ("Requests", format!("{} in {:.2} s", count(score.requests), self.seconds)),
            ("Rate", format!("{} a second", count(self.requests_per_second as u64))),
            ("Hit ratio", format!("{} ({hits} hits, {misses} misses)", percent(self.hit_ratio))),
            ("Wrong values", count(score.wrong_values)),
            ("Failed", format!("{reads} reads, {fills} fills, and {unknown} fills with an unknown outcome")),
        ];
        let first_error = score.first_error.clone().map(|error| ("First error", error));
        writeln!(out, "{}", Table::of_fields(fields.into_iter().chain(first_error)))
    }
}
