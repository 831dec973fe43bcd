//! The folder of snapshots and logs.
//!
//! Each log, and each snapshot with the log that begins with it, has the next *generation*. A node loads the newest
//! snapshot, and then the logs from that generation on. A file gets its final name only once it can be relied on.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

const UNFINISHED: &str = "tmp";

pub(crate) struct Directory(pub(crate) PathBuf);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name {
    pub(crate) generation: u64,
    pub(crate) is_log: bool,
}

impl Name {
    fn parse(name: &str) -> Option<Self> {
        let (generation, extension) = name.split_once('.').filter(|(number, _)| number.len() == 10)?;
        let is_log = match extension {
            "log" => true,
            "snapshot" => false,
            _ => return None,
        };
        Some(Self { generation: generation.parse().ok()?, is_log })
    }
}

impl Directory {
    pub(crate) fn of(data_dir: &Path) -> Self {
        Self(data_dir.join("keys"))
    }

    pub(crate) fn path(&self, Name { generation, is_log }: Name) -> PathBuf {
        self.0.join(format!("{generation:010}.{}", if is_log { "log" } else { "snapshot" }))
    }

    pub(crate) fn unfinished_path(&self, name: Name) -> PathBuf {
        self.path(name).with_added_extension(UNFINISHED)
    }

    pub(crate) fn publish(&self, name: Name) -> io::Result<()> {
        fs::rename(self.unfinished_path(name), self.path(name))?;
        File::open(&self.0)?.sync_all()
    }

    /// Clears away what a crash has left, and returns the files to load, in order.
    pub(crate) fn open(&self) -> io::Result<Vec<Name>> {
        fs::create_dir_all(&self.0)?;
        File::open(self.0.join(".."))?.sync_all()?;
        for entry in fs::read_dir(&self.0)? {
            if let path = entry?.path()
                && path.extension() == Some(UNFINISHED.as_ref())
            {
                fs::remove_file(path)?;
            }
        }
        self.prune()
    }

    /// Removes the files that a snapshot has replaced, and returns the rest.
    pub(crate) fn prune(&self) -> io::Result<Vec<Name>> {
        let mut names: BTreeSet<Name> = BTreeSet::new();
        for entry in fs::read_dir(&self.0)? {
            names.extend(entry?.file_name().to_str().and_then(Name::parse));
        }
        let Some(&snapshot) = names.iter().rfind(|name| !name.is_log) else { return Ok(names.into_iter().collect()) };
        let current = names.split_off(&snapshot);
        names.into_iter().try_for_each(|name| fs::remove_file(self.path(name)))?;
        Ok(current.into_iter().collect())
    }

    /// Removes the snapshot and the logs. The oldest goes first, so that what a crash leaves is not taken for all of them.
    pub(crate) fn clear(&self) -> io::Result<()> {
        self.prune()?.into_iter().try_for_each(|name| fs::remove_file(self.path(name)))
    }

    /// Keeps a file as the only one in the folder `keys.damaged`, without copying it. Returns its path there.
    pub(crate) fn keep_damaged(&self, name: Name) -> io::Result<PathBuf> {
        let (path, aside) = (self.path(name), self.0.with_extension("damaged"));
        let kept = aside.join(path.file_name().unwrap_or_default());
        let _ = fs::remove_dir_all(&aside);
        fs::create_dir(&aside).and_then(|()| fs::hard_link(path, &kept)).map(|()| kept)
    }

    pub(crate) fn bytes(&self, name: Name) -> u64 {
        fs::metadata(self.path(name)).map_or(0, |metadata| metadata.len())
    }

    /// Renames the whole folder to `keys.<why>`, replacing any earlier folder of that name. Returns the new path.
    pub(crate) fn set_aside(&self, why: &str) -> io::Result<PathBuf> {
        fs::metadata(&self.0)?;
        let aside = self.0.with_extension(why);
        let _ = fs::remove_dir_all(&aside);
        fs::rename(&self.0, &aside).map(|()| aside)
    }
}
