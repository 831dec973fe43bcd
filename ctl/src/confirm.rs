//! Asks before a step that cannot be undone.

use std::io::{self, IsTerminal, Write};

use ringcache_client::Client;

use crate::context::Context;
use crate::error::{Result, check};
use crate::output::{count, escape};

impl Context {
    /// A script has nobody to ask, and has said what it wants.
    pub(crate) fn asks(&self) -> bool {
        !self.yes && io::stdin().is_terminal()
    }

    pub(crate) fn confirm(&self, question: &str) -> Result<()> {
        let ask = || {
            write!(io::stderr(), "{} [y/N] ", question.lines().map(escape).collect::<Vec<String>>().join("\n"))?;
            let mut answer = String::new();
            io::stdin().read_line(&mut answer)?;
            io::Result::Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
        };
        check(!self.asks() || ask().unwrap_or(false), || "not confirmed, so nothing was changed".into())
    }

    /// Before keys are copied over any of the same name.
    pub(crate) async fn confirm_replacing(&self, cache: &Client) -> Result<()> {
        let keys: u64 = if self.asks() { self.database_sizes(cache).await?.iter().sum() } else { 0 };
        let question = format!("The cluster has {} keys. Replace those that have the same names?", count(keys));
        if keys == 0 { Ok(()) } else { self.confirm(&question) }
    }
}
