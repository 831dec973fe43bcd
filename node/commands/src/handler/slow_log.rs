//! The latest commands that took longer than `slowlog-threshold`.

use std::collections::VecDeque;

use bytes::Bytes;
use parking_lot::Mutex;
use ringcache_base::clock;
use ringcache_cluster::Settings;
use ringcache_net::Client;

use super::transcript::abridge;
use super::{Flags, Spec};

const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;
/// Reading the clock twice would add a tenth to a quick command's time. So quick commands are timed only when the
/// threshold is below this, where one of them could reach it.
const MAX_QUICK_COMMAND_US: u64 = 1000;

#[derive(Default)]
pub struct SlowLog(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    latest_first: VecDeque<SlowCommand>,
    total: u64,
}

#[derive(Clone)]
pub(crate) struct SlowCommand {
    pub(crate) id: u64,
    pub(crate) unix_ms: u64,
    pub(crate) duration_us: u64,
    pub(crate) words: Vec<Bytes>,
    pub(crate) address: String,
    pub(crate) name: String,
}

impl SlowLog {
    /// Whether the threshold is so low that even quick commands have to be timed.
    #[inline]
    pub fn times_every_command(settings: &Settings) -> bool {
        settings.slow_us.is_some_and(|slow_us| slow_us < MAX_QUICK_COMMAND_US)
    }

    /// Adds the command to the log if its duration reaches the threshold.
    pub(crate) fn note(
        &self,
        settings: &Settings,
        duration_us: u64,
        spec: &Spec,
        args: &[impl AsRef<[u8]>],
        client: Option<&Client>,
    ) {
        if settings.slow_us.is_none_or(|slow_us| duration_us < slow_us)
            || spec.flags.intersects(Flags::INTERNAL)
            || spec.may_wait(args)
        {
            return;
        }
        let words = abridge(spec, args, MAX_WORDS, MAX_WORD_BYTES).map(|word| word.into_owned().into()).collect();
        let (address, name) =
            client.map(|client| (client.address.to_string(), client.info.lock().name.clone())).unwrap_or_default();
        let entries = &mut *self.0.lock();
        let id = entries.total;
        let unix_ms = clock::unix_ms();
        entries.latest_first.push_front(SlowCommand { id, unix_ms, duration_us, words, address, name });
        entries.latest_first.truncate(settings.slow_log_len);
        entries.total += 1;
    }

    pub(crate) fn latest(&self, count: usize) -> Vec<SlowCommand> {
        self.0.lock().latest_first.iter().take(count).cloned().collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().latest_first.len()
    }

    /// Returns how many commands have been logged since the node started.
    pub fn total(&self) -> u64 {
        self.0.lock().total
    }

    pub(crate) fn clear(&self) {
        self.0.lock().latest_first.clear();
    }
}
