use bytes::Bytes;
use tokio::time::Instant;

use crate::args::Args;
use crate::{Client, Error, Result, Value};

/// A Lua script, which a node runs atomically. Make it once, and run it with [`Client::script`].
///
/// ```no_run
/// use ringcache_client::{Script, Value};
///
/// # async fn example(cache: ringcache_client::Client) -> Result<(), ringcache_client::Error> {
/// let count = Script::new(
///     "local count = redis.call('INCR', KEYS[1])
///      redis.call('PEXPIRE', KEYS[1], ARGV[1], 'NX')
///      return count",
/// );
/// assert_eq!(cache.script(&count).key("requests:ada").arg("60000").run().await?, Value::Integer(1));
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Script {
    source: Bytes,
    sha1: String,
    is_read_only: bool,
}

impl Script {
    /// A script that may write. It is never sent again once it may have run.
    pub fn new(source: impl Into<String>) -> Self {
        let source: String = source.into();
        Self { sha1: sha1_smol::Sha1::from(&source).digest().to_string(), source: source.into(), is_read_only: false }
    }

    /// A script that the node does not let write. It is retried, and may go to followers, like any read.
    pub fn read_only(source: impl Into<String>) -> Self {
        Self { is_read_only: true, ..Self::new(source) }
    }

    /// The name by which nodes know it.
    pub fn sha1(&self) -> &str {
        &self.sha1
    }
}

/// A [`Script`] that is being given its keys and arguments.
#[derive(Clone, Debug)]
#[must_use = "the script runs only when `run` is awaited"]
pub struct ScriptCall<'a> {
    client: &'a Client,
    script: &'a Script,
    keys: Vec<Bytes>,
    args: Vec<Bytes>,
}

/// Scripts.
impl Client {
    /// Starts a call of a script.
    pub fn script<'a>(&'a self, script: &'a Script) -> ScriptCall<'a> {
        ScriptCall { client: self, script, keys: Vec::new(), args: Vec::new() }
    }
}

impl ScriptCall<'_> {
    /// Adds to `KEYS`. The script runs on the first key's node, and all its keys must share a slot.
    pub fn key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.keys.push(Bytes::copy_from_slice(key.as_ref()));
        self
    }

    /// Adds several to `KEYS`.
    pub fn keys(self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        keys.into_iter().fold(self, Self::key)
    }

    /// Adds to `ARGV`.
    pub fn arg(mut self, arg: impl AsRef<[u8]>) -> Self {
        self.args.push(Bytes::copy_from_slice(arg.as_ref()));
        self
    }

    /// Adds several to `ARGV`.
    pub fn args(self, args: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        args.into_iter().fold(self, Self::arg)
    }

    /// Runs the script, and returns what it returns. Its source is sent only to a node that does not know it.
    ///
    /// A script that fails, or returns an error, gives [`Error::Script`].
    pub async fn run(self) -> Result<Value> {
        self.send().await.map_err(Error::in_script)
    }

    /// For a script that is known to have written nothing when it fails as a command would.
    pub(crate) async fn send(self) -> Result<Value> {
        let Script { source, sha1, is_read_only } = self.script;
        let start = Instant::now();
        let by_sha1 = if *is_read_only { Args::read("EVALSHA_RO") } else { Args::write("EVALSHA") };
        match self.client.call(self.complete(by_sha1.data(sha1))).await {
            Err(Error::Rejected(message)) if message.starts_with("NOSCRIPT No matching script") => {
                let by_source = if *is_read_only { Args::read("EVAL_RO") } else { Args::write("EVAL") };
                let client = self.client.with_timeout(self.client.timeout.saturating_sub(start.elapsed()));
                client.call(self.complete(by_source.data(source))).await
            }
            result => result,
        }
    }

    fn complete(&self, start: Args) -> Args {
        let mut args = start.number(self.keys.len()).keys(&self.keys);
        args.words.extend_from_slice(&self.args);
        args
    }
}
