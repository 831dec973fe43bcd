use std::ffi::OsString;
use std::io::{self, Write};

use ringcache_client::Ttl;
use serde::Serialize;

use crate::context::Context;
use crate::error::{Result, check};
use crate::output::{Data, Report, escape};

/// Print a key's value: escaped on a terminal, byte for byte to a pipe or a file
#[derive(Debug, clap::Args)]
pub(crate) struct Get {
    /// The key to read
    #[arg(allow_negative_numbers = true)]
    key: OsString,
}

#[derive(Serialize)]
struct Entry<'a> {
    key: Data<'a>,
    value: Option<Data<'a>>,
    ttl_ms: Option<u128>,
}

impl Get {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let key = self.key.as_encoded_bytes();
        let (value, ttl) = context.client().await?.get_with_ttl(key).await?.unzip();
        let ttl_ms = if let Some(Ttl::Expires(left)) = ttl { Some(left.as_millis()) } else { None };
        context.print(&Entry { key: Data(key), value: value.as_deref().map(Data), ttl_ms })?;
        check(value.is_some(), || format!("no key '{}' in database {}", escape(key), context.db))
    }
}

impl Report for Entry<'_> {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        self.value.map_or(Ok(()), |Data(value)| writeln!(out, "{}", escape(value)))
    }

    fn write_piped(&self, out: &mut dyn Write) -> io::Result<()> {
        self.value.map_or(Ok(()), |Data(value)| out.write_all(value))
    }
}
