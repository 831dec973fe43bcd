use std::ffi::OsString;
use std::io::{self, Write};

use ringcache_proto::size;
use serde::Serialize;

use super::locate::Location;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::keys::Facts;
use crate::output::{Report, Table, count, time_left};

/// Show a key's type, size, TTL and nodes. This does not count as a use of it
#[derive(Debug, clap::Args)]
pub(crate) struct Inspect {
    #[arg(allow_negative_numbers = true)]
    key: OsString,
}

#[derive(Serialize)]
struct Description<'a> {
    #[serde(flatten)]
    location: Location<'a>,
    #[serde(flatten)]
    facts: Facts,
}

impl Inspect {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let (key, map) = (self.key.as_encoded_bytes(), context.slot_map().await?);
        let facts = Facts::of(&context.client().await?, key).await?;
        let facts = facts.ok_or_else(|| Error::Failed(format!("no such key in database {}", context.db)))?;
        context.print(&Description { location: Location::of(context.db, key, &map), facts })
    }
}

impl Report for Description<'_> {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let Facts { kind, encoding, bytes, length, ttl_ms, pinned, renews } = &self.facts;
        let fields = [
            ("Type", format!("{kind} ({encoding})")),
            ("Length", count(*length)),
            ("Memory", format!("{} for each copy{}", size::format(*bytes), if *pinned { ", pinned" } else { "" })),
            ("TTL", time_left(*ttl_ms) + if *renews { ", extended by use" } else { "" }),
        ];
        writeln!(out, "{}", Table::of_fields(fields.into_iter().chain(self.location.fields())))
    }
}
