use std::ffi::OsString;
use std::io::{self, Write};

use ringcache_proto::{SlotMap, slot_of};
use serde::Serialize;

use crate::context::Context;
use crate::error::Result;
use crate::output::{Data, Report, Table};

/// Show a key's slot and the nodes that hold it, whether or not the key exists
#[derive(Debug, clap::Args)]
pub(crate) struct Locate {
    #[arg(allow_negative_numbers = true)]
    key: OsString,
}

#[derive(Serialize)]
pub(super) struct Location<'a> {
    key: Data<'a>,
    slot: u16,
    primary: Holder<'a>,
    /// Those that are in sync.
    followers: Vec<Holder<'a>>,
}

#[derive(Serialize)]
struct Holder<'a> {
    name: &'a str,
    address: &'a str,
    up: bool,
}

impl Locate {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        context.print(&Location::of(context.db, self.key.as_encoded_bytes(), &context.slot_map().await?))
    }
}

impl<'a> Location<'a> {
    pub(super) fn of(db: u8, key: &'a [u8], map: &'a SlotMap) -> Self {
        let holder = |index: usize| {
            let node = &map.nodes()[index];
            Holder { name: &node.name, address: &node.address, up: node.up }
        };
        let slot = map.home_of(db).unwrap_or_else(|| slot_of(key));
        Self {
            key: Data(key),
            slot,
            primary: holder(map.primary(slot)),
            followers: map.followers(slot).map(holder).collect(),
        }
    }

    pub(super) fn fields(&self) -> Vec<(&'static str, String)> {
        let describe = |it: &Holder<'_>| format!("{} at {}{}", it.name, it.address, if it.up { "" } else { " (down)" });
        let followers: Vec<String> = self.followers.iter().map(describe).collect();
        let followers = if followers.is_empty() { "none in sync".into() } else { followers.join(", ") };
        vec![("Slot", self.slot.to_string()), ("Primary", describe(&self.primary)), ("Followers", followers)]
    }
}

impl Report for Location<'_> {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}", Table::of_fields(self.fields()))
    }
}
