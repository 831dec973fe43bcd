//! The arguments that name a trace.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use super::Hints;
use crate::error::{Error, Result};

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Source {
    /// A key on each line, CSV, TSV or the output of MONITOR; plain, gzip or zstd; or - for standard input
    trace: PathBuf,
    #[command(flatten)]
    pub(crate) hints: Hints,
}

impl Source {
    /// The trace's bytes, and their number if it is known.
    pub(crate) fn open(&self) -> Result<(Box<dyn Read + Send>, Option<u64>)> {
        if self.is_standard_input() {
            return Ok((Box::new(io::stdin()), None));
        }
        let file = File::open(&self.trace).map_err(|error| self.error(error))?;
        match file.metadata().map_err(|error| self.error(error))? {
            metadata if metadata.is_dir() => Err(self.error("it is a directory")),
            metadata => Ok((Box::new(file), metadata.is_file().then_some(metadata.len()))),
        }
    }

    pub(crate) fn error(&self, problem: impl Display) -> Error {
        let name = if self.is_standard_input() { "standard input".as_ref() } else { self.trace.as_path() };
        Error::Usage(format!("cannot read {}: {problem}", name.display()))
    }

    pub(crate) fn no_requests(&self) -> Error {
        self.error("it has no requests that read a key")
    }

    fn is_standard_input(&self) -> bool {
        self.trace.as_os_str() == "-"
    }
}
