use std::io::{self, Write};

use clap::value_parser;
use ringcache_client::Value;
use serde::Serialize;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{Data, Report, Table, count};

/// List the keys that have been used most in the last ten seconds or so
#[derive(Debug, clap::Args)]
pub(crate) struct HotKeys {
    /// List at most this many
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = value_parser!(u32).range(1..))]
    count: u32,
}

#[derive(Serialize)]
#[serde(transparent)]
struct Listing<'a>(Vec<HotKey<'a>>);

#[derive(Serialize)]
struct HotKey<'a> {
    key: Data<'a>,
    database: i64,
    node: Data<'a>,
    per_second: u64,
    /// The part of that which SDK clients served from their local caches.
    local_per_second: u64,
}

impl HotKeys {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let reply = context.client().await?.execute(["HOT.KEYS", &self.count.to_string()]).await?;
        let rows: Option<Vec<HotKey<'_>>> = items(&reply).and_then(|rows| rows.iter().map(HotKey::of).collect());
        context.print(&Listing(rows.ok_or_else(|| Error::Refused("the node's list is not understood".into()))?))
    }
}

impl<'a> HotKey<'a> {
    fn of(row: &'a Value) -> Option<Self> {
        use Value::Integer;
        let [Integer(all), Integer(local), Integer(database), Value::Data(key), Value::Data(node), ..] = items(row)?
        else {
            return None;
        };
        let (per_second, local_per_second) = (all.unsigned_abs(), local.unsigned_abs());
        Some(Self { key: Data(key), database: *database, node: Data(node), per_second, local_per_second })
    }
}

fn items(value: &Value) -> Option<&[Value]> {
    if let Value::Array(items) = value { Some(items) } else { None }
}

impl Report for Listing<'_> {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        if self.0.is_empty() {
            return writeln!(out, "No key stands out from the rest.");
        }
        let mut table = Table::new(&["KEY", "NODE"], &["DB", "USES/S", "LOCAL/S"]);
        for HotKey { key, database, node, per_second, local_per_second } in &self.0 {
            let numbers = [database.to_string(), count(*per_second), count(*local_per_second)];
            table.push([key.0, node.0].into_iter().chain(numbers.iter().map(String::as_bytes)));
        }
        writeln!(out, "{table}")
    }
}
