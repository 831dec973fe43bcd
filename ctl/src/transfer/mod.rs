//! Moving whole keys into and out of a cluster, each in one step: `backup`, `restore`, `import` and `warm`.

pub(crate) mod archive;
pub(crate) mod origin;
mod redis_source;
mod redis_streams;

use std::io::{self, Write};
use std::time::{Duration, Instant};

use bytes::Bytes;
use indicatif::ProgressBar;
use ringcache_client::{Client, Value};
use serde::Serialize;

use crate::context::Context;
use crate::error::{Result, check};
use crate::outage::is_unanswered;
use crate::output::{Data, Report, Table, count, progress_bar};

pub(crate) const KEYS_IN_FLIGHT: usize = 64;
/// An export goes in parts, so that only the limit on a request applies to it.
const PART_BYTES: usize = 64 << 10;
/// Outlasts a failover.
const PATIENCE: Duration = Duration::from_secs(20);
const MAX_LISTED: usize = 1000;
const MAX_SHOWN: usize = 20;

/// A key and its export.
pub(crate) struct Item {
    pub(crate) db: u8,
    pub(crate) key: Bytes,
    pub(crate) export: Bytes,
}

pub(crate) enum Fate {
    Copied,
    /// It has expired or gone meanwhile, or the cluster's own was to be kept.
    Passed,
    /// It was there already, and has been marked as used.
    Touched,
    Skipped(Skipped),
}

#[derive(Serialize)]
pub(crate) struct Skipped {
    pub(crate) database: i64,
    #[serde(serialize_with = "as_data")]
    pub(crate) key: Bytes,
    pub(crate) reason: String,
    /// Whether it could have been copied, were it not for a limit or a fault.
    #[serde(skip)]
    pub(crate) is_failure: bool,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Conflicts {
    /// Leave a key that the cluster already has as it is
    #[arg(long)]
    pub(crate) keep_existing: bool,
}

#[derive(Serialize)]
pub(crate) struct Tally {
    pub(crate) copied: u64,
    passed_over: u64,
    touched: u64,
    skipped: u64,
    pub(crate) failed: u64,
    skipped_keys: Vec<Skipped>,
    #[serde(skip)]
    bar: ProgressBar,
}

fn as_data<S: serde::Serializer>(key: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
    Data(key).serialize(serializer)
}

impl Fate {
    pub(crate) fn failure(db: u8, key: Bytes, reason: impl ToString) -> Self {
        Self::Skipped(Skipped { database: db.into(), key, reason: reason.to_string(), is_failure: true })
    }
}

/// Runs a command that can safely be run twice. The inner error is about this key alone.
pub(crate) async fn insist(cache: &Client, words: &[&[u8]]) -> Result<Result<Value, ringcache_client::Error>> {
    use ringcache_client::Error::{Denied, OutOfMemory, Rejected, WrongType};
    let start = Instant::now();
    loop {
        match cache.execute(words).await {
            Err(error) if is_unanswered(&error) && start.elapsed() < PATIENCE => {}
            Err(error @ Denied(_)) => return Err(error.into()),
            result @ (Ok(_) | Err(Rejected(_) | WrongType(_) | OutOfMemory(_))) => return Ok(result),
            Err(error) => return Err(error.into()),
        }
    }
}

impl Conflicts {
    pub(crate) async fn confirm(&self, context: &Context, cache: &Client) -> Result<()> {
        if self.keep_existing { Ok(()) } else { context.confirm_replacing(cache).await }
    }

    pub(crate) async fn store(&self, cache: &Client, Item { db, key, export }: Item) -> Result<Fate> {
        let mode: &[u8] = if self.keep_existing { b"KEEP" } else { b"REPLACE" };
        let words: Vec<&[u8]> = [b"KEY.IMPORT", &key[..], mode].into_iter().chain(export.chunks(PART_BYTES)).collect();
        Ok(match insist(&cache.with_database(db), &words).await? {
            Ok(Value::Integer(1)) => Fate::Copied,
            Ok(_) => Fate::Passed,
            Err(refusal) => Fate::failure(db, key, refusal),
        })
    }
}

impl Tally {
    pub(crate) fn new(keys: u64) -> Self {
        Self {
            copied: 0,
            passed_over: 0,
            touched: 0,
            skipped: 0,
            failed: 0,
            skipped_keys: Vec::new(),
            bar: progress_bar(Some(keys)),
        }
    }

    pub(crate) fn add(&mut self, fate: Fate) {
        self.bar.inc(1);
        match fate {
            Fate::Copied => self.copied += 1,
            Fate::Passed => self.passed_over += 1,
            Fate::Touched => self.touched += 1,
            Fate::Skipped(skipped) => {
                (self.skipped, self.failed) = (self.skipped + 1, self.failed + u64::from(skipped.is_failure));
                self.skipped_keys.extend((self.skipped_keys.len() < MAX_LISTED).then_some(skipped));
            }
        }
    }

    pub(crate) fn finish(&self, context: &Context) -> Result<()> {
        self.bar.finish_and_clear();
        context.print(self)?;
        check(self.failed == 0, || format!("{} keys could not be copied", count(self.failed)))
    }
}

impl Report for Tally {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let counts = [("Copied", self.copied), ("Expired, gone or kept", self.passed_over), ("Skipped", self.skipped)];
        let touched = (self.touched > 0).then_some(("Marked as used", self.touched));
        writeln!(
            out,
            "{}",
            Table::of_fields(counts.into_iter().chain(touched).map(|(name, keys)| (name, count(keys))))
        )?;
        if self.skipped > 0 {
            let mut table = Table::new(&["SKIPPED KEY", "REASON"], &["DB"]);
            for Skipped { database, key, reason, .. } in self.skipped_keys.iter().take(MAX_SHOWN) {
                table.push([key, reason.as_bytes(), database.to_string().as_bytes()]);
            }
            writeln!(out, "\n{table}")?;
        }
        if self.skipped > MAX_SHOWN as u64 {
            writeln!(out, "These are the first. --json lists up to {}.", count(MAX_LISTED as u64))?;
        }
        Ok(())
    }
}
