use futures_util::{StreamExt, TryStreamExt, stream};

use crate::context::Context;
use crate::error::Result;
use crate::transfer::origin::Origin;
use crate::transfer::{Conflicts, Fate, KEYS_IN_FLIGHT, Tally};

/// Copy the keys of a live Redis or Redis Cluster into this cluster, with their types and TTLs
#[derive(Debug, clap::Args)]
pub(crate) struct Import {
    /// redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], or rediss:// for TLS. Without /DB, every database is copied. The
    /// password may be in the variable REDISCLI_AUTH instead
    url: String,
    #[command(flatten)]
    origin: Origin,
    #[command(flatten)]
    conflicts: Conflicts,
}

impl Import {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let (source, only_db) = self.origin.source(&self.url, context)?;
        let lost = |error| source.lost(error);
        let (cache, mut parts) = (context.client().await?, source.parts().await.map_err(lost)?);
        parts.retain(|part| only_db.is_none_or(|db| db == part.db));
        self.conflicts.confirm(context, &cache).await?;
        let mut tally = Tally::new(parts.iter().map(|part| part.keys).sum());
        for part in parts {
            let (database, mut next) = (source.open(&part).await.map_err(lost)?, Some(0));
            while let Some(cursor) = next {
                let (cursor, keys) = database.scan(cursor).await.map_err(lost)?;
                let copies =
                    stream::iter(keys).map(|key| source.copy(&database, part.db, key.into(), &cache, &self.conflicts));
                let fates: Vec<Fate> = copies.buffer_unordered(KEYS_IN_FLIGHT).try_collect().await?;
                fates.into_iter().for_each(|fate| tally.add(fate));
                next = Some(cursor).filter(|&cursor| cursor != 0);
            }
        }
        tally.finish(context)
    }
}
