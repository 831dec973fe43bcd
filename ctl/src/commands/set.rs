use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::time::Duration;

use ringcache_client::{Expiry, SetOptions};
use ringcache_proto::size;
use serde::Serialize;

use crate::context::Context;
use crate::error::{Error, Result, check};
use crate::output::{Data, Report, escape};
use crate::parse;

/// No request can be larger, so reading on would only use up memory.
const MAX_INPUT_BYTES: u64 = 128 << 20;

/// Store a value
#[derive(Debug, clap::Args)]
pub(crate) struct Set {
    /// The key to write
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// The value, or - to read it from standard input
    #[arg(allow_negative_numbers = true)]
    value: OsString,
    /// Expire after this long, such as 500ms, 30s or 2h
    #[arg(long, value_name = "DURATION", value_parser = parse::duration, allow_negative_numbers = true)]
    ttl: Option<Duration>,
    /// Only if the key does not exist
    #[arg(long, group = "condition")]
    nx: bool,
    /// Only if the key exists
    #[arg(long, group = "condition")]
    xx: bool,
    /// Only if the key holds this value
    #[arg(long, group = "condition", value_name = "VALUE", allow_negative_numbers = true)]
    if_equal: Option<OsString>,
}

#[derive(Serialize)]
struct Written<'a> {
    key: Data<'a>,
    stored: bool,
}

impl Set {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let options = SetOptions::new().expiry(self.ttl.map_or(Expiry::Never, Expiry::In));
        let (options, obstacle) = match &self.if_equal {
            Some(expected) => (options.if_equal(expected.as_encoded_bytes()), "does not hold the expected value"),
            None if self.nx => (options.if_absent(), "already exists"),
            None if self.xx => (options.if_present(), "does not exist"),
            None => (options, "was not written"),
        };
        let key = self.key.as_encoded_bytes();
        let value = if self.value == "-" { read_input()? } else { self.value.into_encoded_bytes() };
        let stored = context.client().await?.set_with(key, value, options).await?;
        context.print(&Written { key: Data(key), stored })?;
        check(stored, || format!("not stored: '{}' {obstacle}", escape(key)))
    }
}

fn read_input() -> Result<Vec<u8>> {
    let mut value = Vec::new();
    match io::stdin().take(MAX_INPUT_BYTES).read_to_end(&mut value) {
        Ok(bytes) if (bytes as u64) < MAX_INPUT_BYTES => Ok(value),
        Ok(_) => Err(Error::Usage(format!("a value must be smaller than {}", size::format(MAX_INPUT_BYTES)))),
        Err(error) => Err(Error::Usage(format!("cannot read standard input: {error}"))),
    }
}

impl Report for Written<'_> {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        if self.stored { writeln!(out, "OK") } else { Ok(()) }
    }
}
