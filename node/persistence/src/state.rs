//! What the loader, the log and the snapshots share.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::mpsc::{Receiver, sync_channel};

use parking_lot::Mutex;
use ringcache_base::clock;
use ringcache_base::lock::{Rank, RankedMutex};
use ringcache_cluster::{Level, NodeId, Views};
use ringcache_engine::{Durability, Keyspace};
use ringcache_telemetry::DiskStatus;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::directory::{Directory, Name};
use crate::file::{Header, Writer};
use crate::{Fsync, Mode, PersistenceOptions};

/// Until one has been measured, a snapshot is expected to take this many percent of its entries' memory.
const FIRST_SNAPSHOT_PERCENT: u64 = 125;

pub struct Persistence {
    pub options: PersistenceOptions,
    pub(crate) keyspace: Arc<Keyspace>,
    /// This is signalled when the log has got further, for the requests that wait for it.
    pub(crate) written: Arc<Notify>,
    /// A snapshot in the background gives up when this is cancelled.
    pub(crate) closing: CancellationToken,
    pub(crate) views: Arc<Views>,
    pub(crate) directory: Directory,
    pub(crate) node_id: NodeId,
    pub durability: Arc<Durability>,
    pub(crate) wake: Mutex<Option<Receiver<()>>>,
    pub(crate) progress: LoadProgress,
    /// The node has loaded and joined, so its keys are worth writing.
    pub(crate) is_running: AtomicBool,
    /// The generation of the newest file that has its final name.
    pub(crate) generation: AtomicU64,
    pub(crate) log: RankedMutex<Log>,
    /// The sizes of the files that a start would load.
    pub(crate) log_bytes: AtomicU64,
    pub(crate) snapshot_bytes: AtomicU64,
    /// This lock is held while a snapshot is taken. Its value is the number of the last whole snapshot.
    pub(crate) saving: tokio::sync::Mutex<u64>,
    pub(crate) snapshots_begun: AtomicU64,
    /// The entries have taken at most this much memory since the last snapshot began.
    pub(crate) peak_entry_bytes: AtomicU64,
    /// The running snapshot has written this much.
    pub(crate) saving_bytes: AtomicU64,
    /// The next snapshot is expected to take this many percent of its entries' memory.
    pub(crate) snapshot_percent: AtomicU64,
    pub(crate) has_snapshot_failed: AtomicBool,
    pub(crate) saved_fingerprint: AtomicU64,
    /// When the last snapshot was finished, or else when the node started.
    pub(crate) saved_at_s: AtomicU64,
    /// Notifying this asks for a snapshot in the background.
    pub(crate) snapshot_wanted: Notify,
    /// Notifying this has the need for a snapshot looked into at once.
    pub(crate) files_grew: Notify,
    pub(crate) errors: AtomicU64,
    level: AtomicU32,
}

#[derive(Default)]
pub(crate) struct Log {
    /// The open log file. There is none after a failure.
    pub(crate) file: Option<(Name, Writer)>,
    pub(crate) round: u64,
}

/// How far the load from disk has got.
#[derive(Default)]
pub(crate) struct LoadProgress {
    pub(crate) read_bytes: AtomicU64,
    pub(crate) total_bytes: AtomicU64,
    pub(crate) is_done: AtomicBool,
}

impl Persistence {
    /// `written` is signalled whenever the log has got further.
    pub fn new(
        options: PersistenceOptions,
        data_dir: &Path,
        node_id: NodeId,
        keyspace: Arc<Keyspace>,
        views: Arc<Views>,
        written: Arc<Notify>,
        closing: CancellationToken,
    ) -> Self {
        let (wake, woken) = sync_channel(1);
        let all_buffers_bytes = (keyspace.budget.max_memory() as usize / 32).min(32 << 20);
        let is_strict = options.mode.has_log() && options.fsync == Fsync::Always;
        let durability = Durability::new(is_strict, (all_buffers_bytes / keyspace.shard_count()).max(128 << 10), wake);
        Self {
            options,
            keyspace,
            written,
            closing,
            views,
            directory: Directory::of(data_dir),
            node_id,
            durability: Arc::new(durability),
            wake: Mutex::new(Some(woken)),
            progress: LoadProgress { is_done: (options.mode == Mode::None).into(), ..LoadProgress::default() },
            is_running: false.into(),
            generation: 0.into(),
            log: RankedMutex::new(Rank::Job, Log::default()),
            log_bytes: 0.into(),
            snapshot_bytes: 0.into(),
            saving: 0.into(),
            snapshots_begun: 0.into(),
            peak_entry_bytes: 0.into(),
            saving_bytes: 0.into(),
            snapshot_percent: FIRST_SNAPSHOT_PERCENT.into(),
            has_snapshot_failed: false.into(),
            saved_fingerprint: 0.into(),
            saved_at_s: (clock::unix_ms() / 1000).into(),
            snapshot_wanted: Notify::new(),
            files_grew: Notify::new(),
            errors: 0.into(),
            level: Level::FIRST.0.into(),
        }
    }

    /// Returns how much has been loaded, or `None` once the load is done.
    pub fn loaded_percent(&self) -> Option<u64> {
        let LoadProgress { read_bytes, total_bytes, is_done } = &self.progress;
        (!is_done.load(Relaxed)).then(|| 100 * read_bytes.load(Relaxed) / total_bytes.load(Relaxed).max(1))
    }

    pub fn is_congested(&self) -> bool {
        self.options.mode != Mode::None && self.keyspace.shards().any(|shard| shard.sink.journal.is_congested())
    }

    pub fn status(&self) -> DiskStatus {
        DiskStatus {
            loaded_percent: self.loaded_percent(),
            is_saving: self.is_saving(),
            saved_at_s: self.saved_at_s.load(Relaxed),
            has_snapshot_failed: self.has_snapshot_failed.load(Relaxed),
            has_log_failed: self.durability.has_failed.load(Relaxed),
            snapshot_bytes: self.snapshot_bytes.load(Relaxed),
            log_bytes: self.log_bytes.load(Relaxed),
            failure: self.failure(),
            errors: self.errors.load(Relaxed),
        }
    }

    /// Has a snapshot taken in the background.
    pub fn request_snapshot(&self) {
        self.snapshot_wanted.notify_one();
    }

    /// Returns a number that differs after any change to any slot.
    pub(crate) fn fingerprint(&self) -> u64 {
        self.keyspace.shards().fold(0, |sum, shard| sum.wrapping_add(shard.sink.copies.fingerprint()))
    }

    /// Runs work that waits for the disk on a thread of the blocking pool.
    pub(crate) async fn run_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        let persistence = self.clone();
        tokio::task::spawn_blocking(move || work(&persistence)).await.map_err(|error| error.to_string())?
    }

    /// Returns the last error, for as long as the log or the last snapshot has failed.
    pub(crate) fn failure(&self) -> Option<String> {
        let has_failed = self.has_snapshot_failed.load(Relaxed) || self.durability.has_failed.load(Relaxed);
        has_failed.then(|| self.durability.last_error.lock().clone())
    }

    pub(crate) fn note_error(&self, message: String) -> String {
        tracing::error!("{}", message.replace(char::is_control, " "));
        self.errors.fetch_add(1, Relaxed);
        self.durability.last_error.lock().clone_from(&message);
        message
    }

    pub(crate) fn next_generation(&self) -> u64 {
        self.generation.load(Relaxed) + 1
    }

    /// Returns the level at which new files are written. The level does not fall while the node is out of the map.
    pub(crate) fn level(&self) -> Level {
        let level = self.views.settings(|settings| settings.level.0);
        Level(self.level.fetch_max(level, Relaxed).max(level))
    }

    pub(crate) fn header(&self, name: Name) -> Header {
        Header {
            level: self.level(),
            node_id: self.node_id,
            generation: name.generation,
            hash_seed: self.keyspace.lock(0).hasher().seed,
        }
    }

    pub(crate) fn publish(&self, name: Name) -> io::Result<()> {
        self.directory.publish(name).map(|()| self.generation.store(name.generation, Relaxed))
    }

    pub(crate) fn record_file_sizes(&self, names: &[Name]) {
        let bytes =
            |is_log| names.iter().filter(|name| name.is_log == is_log).map(|&name| self.directory.bytes(name)).sum();
        self.log_bytes.store(bytes(true), Relaxed);
        self.snapshot_bytes.store(bytes(false), Relaxed);
    }

    pub(crate) fn is_saving(&self) -> bool {
        self.saving.try_lock().is_err()
    }
}
