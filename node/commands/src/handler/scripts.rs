//! The scripts that this node knows, and the limits under which they run.

use std::sync::Arc;
use std::time::Duration;

use ringcache_base::{Error, Result};
use ringcache_cluster::Views;
use ringcache_script::{Cache, Limits, Origin, Script, Sha};

pub(crate) const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

pub struct Scripts {
    pub(crate) cache: Cache,
    views: Arc<Views>,
    max_memory: usize,
    threads: usize,
}

impl Scripts {
    /// The node's memory and its number of threads decide how much memory a script may take.
    pub fn new(views: Arc<Views>, max_memory: u64, threads: usize) -> Self {
        Self { cache: Cache::new(max_memory as usize), views, max_memory: max_memory as usize, threads }
    }

    pub(crate) fn limits(&self) -> Limits {
        self.views.settings(|settings| {
            let time = Duration::from_millis(settings.script_timeout_ms);
            Limits { nesting: settings.limits.nesting, ..Limits::new(time, self.max_memory, self.threads) }
        })
    }

    pub(crate) fn by_sha(&self, sha: &[u8]) -> Result<Arc<Script>> {
        Sha::parse(sha).and_then(|sha| self.cache.get(sha)).map(|(script, _)| script).ok_or(NO_SCRIPT)
    }

    pub(crate) fn by_text(&self, text: &[u8]) -> Result<Arc<Script>> {
        self.cache.get_by_text(text).map_or_else(|| self.compile(text, Origin::Eval), Ok)
    }

    /// Checks that the text compiles as Lua, and adds the script to the cache.
    pub(crate) fn compile(&self, text: &[u8], origin: Origin) -> Result<Arc<Script>> {
        let script = Arc::new(self.cache.parse(text)?);
        ringcache_script::compile(&script, self.limits())?;
        self.cache.insert(script.clone(), origin);
        Ok(script)
    }
}
