//! A Redis that keys are copied from.

use std::path::PathBuf;

use bytes::Bytes;
use redis::{IntoConnectionInfo, RedisError};
use ringcache_client::Client;
use ringcache_store::DATABASES;

use super::redis_source::{Database, Found, Source};
use super::{Conflicts, Fate, Item, Skipped};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::login;

#[derive(Debug, clap::Args)]
pub(crate) struct Origin {
    /// The authorities that sign the source's certificates, in PEM [default: the system's]
    #[arg(long, value_name = "FILE")]
    source_ca_file: Option<PathBuf>,
}

impl Origin {
    /// With the one database that the URL names, if it does.
    pub(crate) fn source(&self, url: &str, context: &Context) -> Result<(Source, Option<i64>)> {
        let malformed = || {
            Error::Usage("expected a URL such as redis://HOST:6379; encode a password's / or @ as %2F or %40".into())
        };
        let url = redis::parse_redis_url(url.trim()).ok_or_else(malformed)?;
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
}

impl Source {
    /// The URL may hold a password, so this names only the address.
    pub(crate) fn lost(&self, error: RedisError) -> Error {
        Error::Unreachable(format!("cannot read from {}: {error}", self.info.addr()))
    }

    pub(crate) async fn copy(
        &self,
        from: &Database,
        database: i64,
        key: Bytes,
        to: &Client,
        conflicts: &Conflicts,
    ) -> Result<Fate> {
        let unsupported = |key, reason| Ok(Fate::Skipped(Skipped { database, key, reason, is_failure: false }));
        let Ok(db) = u8::try_from(database) else {
            return unsupported(key, format!("ringcache has {DATABASES} databases"));
        };
        match from.read(&key).await {
            Ok(Found::Value(export)) => conflicts.store(to, Item { db, key, export }).await,
            Ok(Found::Gone) => Ok(Fate::Passed),
            Ok(Found::Unsupported(type_name)) => unsupported(key, format!("a {type_name} cannot be imported")),
            Err(error) if error.is_io_error() => Err(self.lost(error)),
            Err(error) => Ok(Fate::failure(db, key, format!("the source answered: {error}"))),
        }
    }
}
