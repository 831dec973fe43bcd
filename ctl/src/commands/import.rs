use std::path::PathBuf;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use redis::{IntoConnectionInfo, RedisError};
use ringcache_client::Client;
use ringcache_store::DATABASES;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::login;
use crate::transfer::redis_source::{Database, Found, Source};
use crate::transfer::{Conflicts, Fate, Item, KEYS_IN_FLIGHT, Skipped, Tally};

/// Copy the keys of a live Redis or Redis Cluster into this cluster, with their types and TTLs
#[derive(Debug, clap::Args)]
pub(crate) struct Import {
    /// redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS. Without /DB, every database is copied. The
    /// password may be in the variable REDISCLI_AUTH instead
    url: String,
    /// The authorities that sign the source's certificates, in PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    source_ca_file: Option<PathBuf>,
    #[command(flatten)]
    conflicts: Conflicts,
}

impl Import {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        let (source, only_db) = self.source(context)?;
        // The URL may hold a password, so messages name only the address.
        let lost = |error: RedisError| Error::Unreachable(format!("cannot read from {}: {error}", source.info.addr()));
        let (cache, mut parts) = (context.client().await?, source.parts().await.map_err(lost)?);
        parts.retain(|part| only_db.is_none_or(|db| db == part.db));
        let mut tally = Tally::new(parts.iter().map(|part| part.keys).sum());
        for part in parts {
            let (database, mut next) = (source.open(&part).await.map_err(lost)?, Some(0));
            while let Some(cursor) = next {
                let (cursor, keys) = database.scan(cursor).await.map_err(lost)?;
                let copies = stream::iter(keys).map(|key| self.copy(&database, part.db, key.into(), &cache, &lost));
                let fates: Vec<Fate> = copies.buffer_unordered(KEYS_IN_FLIGHT).try_collect().await?;
                fates.into_iter().for_each(|fate| tally.add(fate));
                next = Some(cursor).filter(|&cursor| cursor != 0);
            }
        }
        tally.finish(context)
    }

    /// With the one database that the URL names, if it does.
    fn source(&self, context: &Context) -> Result<(Source, Option<i64>)> {
        let malformed = || {
            Error::Usage("expected a URL such as redis://HOST:6379; encode a password's / or @ as %2F or %40".into())
        };
        let url = redis::parse_redis_url(self.url.trim()).ok_or_else(malformed)?;
        let (names_db, has_path) = (url.path().len() > 1, url.has_host());
        let info = url.into_connection_info().map_err(|_| malformed())?;
        let mut settings = info.redis_settings().clone();
        if let (None, Ok(password)) = (settings.password(), std::env::var("REDISCLI_AUTH")) {
            settings = settings.set_password(password);
        }
        let only_db = (names_db && has_path).then_some(settings.db());
        let authorities = self.source_ca_file.as_ref().map(|path| login::read("--source-ca-file", path)).transpose()?;
        let (info, authorities) = (info.set_redis_settings(settings), authorities.map(String::into_bytes));
        Ok((Source { info, authorities, timeout: context.timeout }, only_db))
    }

    async fn copy(
        &self,
        from: &Database,
        database: i64,
        key: Bytes,
        to: &Client,
        lost: impl Fn(RedisError) -> Error,
    ) -> Result<Fate> {
        let unsupported = |key, reason| Ok(Fate::Skipped(Skipped { database, key, reason, is_failure: false }));
        let Some(db) = u8::try_from(database).ok().filter(|&db| db < DATABASES) else {
            return unsupported(key, format!("ringcache has {DATABASES} databases"));
        };
        match from.read(&key).await {
            Ok(Found::Value(export)) => self.conflicts.store(to, Item { db, key, export }).await,
            Ok(Found::Gone) => Ok(Fate::Passed),
            Ok(Found::Unsupported(type_name)) => unsupported(key, format!("a {type_name} cannot be imported")),
            Err(error) if error.is_io_error() => Err(lost(error)),
            Err(error) => Ok(Fate::failure(db, key, format!("the source answered: {error}"))),
        }
    }
}
