use std::io;
use std::path::{Path, PathBuf};

use futures_util::TryStreamExt;
use ringcache_client::Value;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::transfer::archive::Writer;
use crate::transfer::{Fate, Item, KEYS_IN_FLIGHT, Tally, insist};

/// Write every key of every database to a file, while the cluster goes on serving
#[derive(Debug, clap::Args)]
pub(crate) struct Backup {
    /// It appears only once it is whole. If some keys are refused, the rest go to FILE.partial
    file: PathBuf,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

impl Backup {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let failed = |error: io::Error| Error::Failed(format!("cannot write {}: {error}", self.file.display()));
        if self.file.exists() && !(self.force && self.file.is_file()) {
            return Err(Error::Usage(format!("{} exists; give another name, or --force", self.file.display())));
        }
        let cache = context.client().await?;
        let sizes = context.database_sizes(&cache).await?;
        let folder = self.file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let unfinished = tempfile::Builder::new().prefix(".cachectl-").tempfile_in(folder).map_err(failed)?;
        let (mut writer, mut tally) = (Writer::new(unfinished).map_err(failed)?, Tally::new(sizes.iter().sum()));
        for (db, _) in (0..=u8::MAX).zip(sizes).filter(|&(_, keys)| keys > 0) {
            let cache = &cache.with_database(db);
            let export = async |key: bytes::Bytes| Ok((insist(cache, &[b"KEY.EXPORT", &key]).await?, key));
            let exports = cache.scan("*").map_err(Error::from).map_ok(export).try_buffer_unordered(KEYS_IN_FLIGHT);
            let mut exports = std::pin::pin!(exports);
            while let Some((export, key)) = exports.try_next().await? {
                tally.add(match export {
                    Ok(Value::Data(export)) => {
                        writer.push(&Item { db, key, export }).map(|()| Fate::Copied).map_err(failed)?
                    }
                    Ok(_) => Fate::Passed,
                    Err(refusal) => Fate::failure(db, key, refusal),
                });
            }
        }
        let whole = writer.finish().map_err(failed)?;
        whole.as_file().sync_all().map_err(failed)?;
        let name = if tally.failed == 0 { self.file.clone() } else { self.file.with_added_extension("partial") };
        whole.persist(name).map_err(|error| failed(error.error))?;
        std::fs::File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed)?;
        tally.finish(context)
    }
}
