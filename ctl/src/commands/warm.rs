use std::fmt::Display;
use std::fs::File;
use std::io::{self, Seek};
use std::path::PathBuf;
use std::time::Duration;

use futures_util::{TryStreamExt, stream};
use ringcache_client::{Client, Value};

use crate::context::Context;
use crate::error::{Error, Result};
use crate::parse;
use crate::transfer::origin::Origin;
use crate::transfer::{Conflicts, Fate, KEYS_IN_FLIGHT, Skipped, Tally, insist};
use crate::warming::{self, Format, Row};

/// Fill the cache from a file of keys and values, or with a list of keys from a Redis
#[derive(Debug, clap::Args)]
pub(crate) struct Warm {
    /// CSV or TSV with key, value and TTL, or a key on each line; or - for standard input. It is checked whole first.
    /// A key with no value is copied from --from, or without that is only marked as used
    file: PathBuf,
    /// [default: by the first line and the file's name]
    #[arg(long)]
    format: Option<Format>,
    /// For values that come without a TTL [default: none]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration, conflicts_with = "from")]
    ttl: Option<Duration>,
    /// A Redis, or another cluster's plain port, as redis://HOST:PORT[/DB]
    #[arg(long, value_name = "URL")]
    from: Option<String>,
    #[command(flatten)]
    origin: Origin,
    #[command(flatten)]
    conflicts: Conflicts,
}

impl Warm {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let name = if self.file.as_os_str() == "-" { "standard input".into() } else { self.file.display().to_string() };
        let bad = |why: &dyn Display| Error::Usage(format!("cannot read {name}: {why}"));
        let file = self.open().map_err(|error| bad(&error))?;
        let rows = || {
            (&file).rewind().map_err(|error| bad(&error))?;
            let rows = warming::read(&file, &name, self.format).map_err(|why| bad(&why))?;
            Ok::<_, Error>(rows.map(|row| row.map_err(|why| bad(&why))))
        };
        let (count, has_values) =
            rows()?.try_fold((0, false), |(count, _), row| row.map(|it| (count + 1, it.value.is_some())))?;
        if count == 0 {
            return Err(bad(&"it has no keys"));
        }
        let source = self.from.as_ref().map(|url| self.origin.source(url, context)).transpose()?;
        let cache = context.client().await?;
        if has_values || source.is_some() {
            self.conflicts.confirm(context, &cache).await?;
        }
        let database = match &source {
            Some((source, _)) => Some((source, source.open_named().await.map_err(|error| source.lost(error))?)),
            None => None,
        };
        let warm = async |Row { key, value, ttl }: Row| match (value, &database) {
            (Some(value), _) => self.store(&cache, context.db, key, value, ttl.or(self.ttl)).await,
            (None, Some((source, from))) => {
                source.copy(from, context.db.into(), key.into(), &cache, &self.conflicts).await
            }
            (None, None) => touch(&cache, context.db, key).await,
        };
        let mut tally = Tally::new(count);
        let mut fates = std::pin::pin!(stream::iter(rows()?).map_ok(warm).try_buffered(KEYS_IN_FLIGHT));
        while let Some(fate) = fates.try_next().await? {
            tally.add(fate);
        }
        tally.finish(context)
    }

    /// A pipe is kept in a temporary file, since it is read twice.
    fn open(&self) -> io::Result<File> {
        let mut input: Box<dyn io::Read> = match self.file.as_os_str() == "-" {
            true => Box::new(io::stdin()),
            false if self.file.is_file() => return File::open(&self.file),
            false => Box::new(File::open(&self.file)?),
        };
        let mut copy = tempfile::tempfile()?;
        io::copy(&mut input, &mut copy).map(|_| copy)
    }

    async fn store(&self, cache: &Client, db: u8, key: Vec<u8>, value: Vec<u8>, ttl: Option<Duration>) -> Result<Fate> {
        let ttl_ms = ttl.map(|ttl| ttl.as_millis().to_string());
        let mut words: Vec<&[u8]> = vec![b"SET", &key, &value];
        words.extend(ttl_ms.iter().flat_map(|ms| [b"PX", ms.as_bytes()]));
        words.extend(self.conflicts.keep_existing.then_some(&b"NX"[..]));
        Ok(match insist(cache, &words).await? {
            Ok(Value::Null) => Fate::Passed,
            Ok(_) => Fate::Copied,
            Err(refusal) => Fate::failure(db, key.into(), refusal),
        })
    }
}

async fn touch(cache: &Client, db: u8, key: Vec<u8>) -> Result<Fate> {
    Ok(match insist(cache, &[b"TOUCH", &key]).await? {
        Ok(Value::Integer(1)) => Fate::Touched,
        Ok(_) => {
            let reason = "it is not cached, and has no value to load; give values, or --from".into();
            Fate::Skipped(Skipped { database: db.into(), key: key.into(), reason, is_failure: false })
        }
        Err(refusal) => Fate::failure(db, key.into(), refusal),
    })
}
