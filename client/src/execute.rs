//! Running a command that the caller spells out word by word.

use bytes::Bytes;
use ringcache_proto::slot_of;
use ringcache_proto::v1::Routing;

use crate::args::{Args, Wait};
use crate::call::Call;
use crate::{Client, Error, Result, Value};

impl Client {
    /// Runs any command, given as its name and arguments. The node that receives it forwards it where needed.
    ///
    /// The client cannot tell whether the command writes, so it retries only when it certainly did not run. It does
    /// know the blocking commands, which [wait](crate#waiting) as the typed ones do, and those that run a script.
    pub async fn execute(&self, command: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Value> {
        let words: Vec<Bytes> = command.into_iter().map(|word| Bytes::copy_from_slice(word.as_ref())).collect();
        let name: Vec<u8> = words.first().map(|name| name.to_ascii_uppercase()).unwrap_or_default();
        let is_script = matches!(&*name, b"EVAL" | b"EVALSHA" | b"EVAL_RO" | b"EVALSHA_RO");
        // Nearly every other command has its key first, so this guess usually saves the forwarding.
        let first_key = if is_script || matches!(&*name, b"BLMPOP" | b"BZMPOP") { 3 } else { 1 };
        let slot = words.get(first_key).map(|key| slot_of(key));
        let args = Args { wait: Wait::of(&words), words, slot, ..Args::default() };
        let result = Call::new(self, args, Routing::Forward).run().await;
        if is_script { result.map_err(Error::in_script) } else { result }
    }
}
