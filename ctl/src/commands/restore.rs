use std::fs::File;
use std::io::BufReader;
use std::path::PathBuf;

use futures_util::{TryStreamExt, stream};

use crate::context::Context;
use crate::error::{Error, Result};
use crate::transfer::archive::Reader;
use crate::transfer::{Conflicts, KEYS_IN_FLIGHT, Tally};

/// Copy the keys of a backup into this cluster, whatever its size. Other keys stay
#[derive(Debug, clap::Args)]
pub(crate) struct Restore {
    /// A file from `cachectl backup`. It is checked whole before anything is written
    file: PathBuf,
    #[command(flatten)]
    conflicts: Conflicts,
}

impl Restore {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let bad = |why: String| Error::Usage(format!("cannot read {}: {why}", self.file.display()));
        let open =
            || File::open(&self.file).map_err(|error| error.to_string()).and_then(|it| Reader::new(BufReader::new(it)));
        let keys = open().and_then(|mut items| items.try_fold(0, |keys, item| item.map(|_| keys + 1))).map_err(bad)?;
        let cache = context.client().await?;
        self.conflicts.confirm(context, &cache).await?;
        let mut tally = Tally::new(keys);
        let stores = stream::iter(open().map_err(bad)?).map_err(bad).map_ok(|item| self.conflicts.store(&cache, item));
        let mut fates = std::pin::pin!(stores.try_buffer_unordered(KEYS_IN_FLIGHT));
        while let Some(fate) = fates.try_next().await? {
            tally.add(fate);
        }
        tally.finish(context)
    }
}
