use std::ffi::OsString;
use std::io::{self, Write};

use serde::Serialize;

use crate::context::Context;
use crate::error::{Result, check};
use crate::output::Report;

/// Delete keys, and print how many existed
#[derive(Debug, clap::Args)]
pub(crate) struct Del {
    /// The keys to delete
    #[arg(required = true, value_name = "KEY", allow_negative_numbers = true)]
    keys: Vec<OsString>,
}

#[derive(Serialize)]
struct Deleted {
    deleted: u64,
}

impl Del {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let deleted = context.client().await?.del_many(self.keys.iter().map(|key| key.as_encoded_bytes())).await?;
        context.print(&Deleted { deleted })?;
        check(deleted > 0, || format!("no such key in database {}", context.db))
    }
}

impl Report for Deleted {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}", self.deleted)
    }
}
