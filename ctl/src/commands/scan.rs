use std::ffi::OsString;
use std::io::{self, Write};

use bytes::Bytes;
use futures_util::stream::{Stream, StreamExt, TryStreamExt};
use ringcache_client::Client;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{Data, Listing, Report, escape};

/// List keys, from the whole cluster and in no order, without holding up other requests
#[derive(Debug, clap::Args)]
pub(crate) struct Scan {
    #[command(flatten)]
    selection: Selection,
}

#[derive(Debug, clap::Args)]
pub(super) struct Selection {
    /// A glob pattern, such as 'user:*' [default: every key]
    #[arg(conflicts_with = "matching")]
    pattern: Option<OsString>,
    /// The same, as redis-cli has it
    #[arg(long = "pattern", alias = "match", value_name = "PATTERN")]
    matching: Option<OsString>,
    /// Stop after this many keys
    #[arg(long, value_name = "N")]
    pub(super) limit: Option<usize>,
}

impl Scan {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let (mut keys, mut listing) = (self.selection.keys(&context.client().await?), Listing::new(context.json));
        while let Some(key) = keys.try_next().await? {
            if listing.push(&Data(&key))?.is_break() {
                return Ok(());
            }
        }
        listing.finish()
    }
}

impl Selection {
    pub(super) fn pattern(&self) -> Option<&[u8]> {
        self.pattern.as_ref().or(self.matching.as_ref()).map(|pattern| pattern.as_encoded_bytes())
    }

    pub(super) fn keys(&self, cache: &Client) -> impl Stream<Item = Result<Bytes>> + Unpin + use<> {
        cache.scan(self.pattern().unwrap_or(b"*").to_vec()).map_err(Error::from).take(self.limit.unwrap_or(usize::MAX))
    }
}

impl Report for Data<'_> {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}", escape(self.0))
    }
}
