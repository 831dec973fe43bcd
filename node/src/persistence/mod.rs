//! Keys on disk: snapshots, and a log of changes. `docs/persistence.md` has the rules.
//!
//! The shards' [journals](crate::replication::Journal) make the records. This module has the files and the threads.

mod directory;
mod file;
mod load;
mod log;
mod options;
mod snapshot;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ringcache_base::clock;
use ringcache_cluster::NodeId;
use tokio::sync::Notify;
use tokio::time::timeout;

use self::directory::{Directory, Name};
use self::file::Header;
use self::log::Log;
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::node::Node;
use crate::replication::Durability;

pub(crate) use self::load::load_anything;
pub(crate) use self::options::{Fsync, Mode, Options};

const LOOK_INTERVAL: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const MAX_RETRY: Duration = Duration::from_secs(10);

pub(crate) struct Persistence {
    pub(crate) options: Options,
    directory: Directory,
    node_id: NodeId,
    pub(crate) durability: Arc<Durability>,
    wake: Mutex<Option<Receiver<()>>>,
    progress: Progress,
    /// The node has loaded and joined, so its keys are worth writing.
    is_running: AtomicBool,
    /// That of the newest file that has its name.
    generation: AtomicU64,
    log: Mutex<Log>,
    /// The sizes of the files that a start would load.
    pub(crate) log_bytes: AtomicU64,
    pub(crate) snapshot_bytes: AtomicU64,
    /// Held while a snapshot is taken. It has the number of the last whole one.
    saving: tokio::sync::Mutex<u64>,
    snapshots_begun: AtomicU64,
    pub(crate) has_snapshot_failed: AtomicBool,
    saved_fingerprint: AtomicU64,
    /// When the last snapshot was whole, or else when the node started.
    pub(crate) saved_at_s: AtomicU64,
    /// Asks for a snapshot in the background.
    pub(crate) wanted: Notify,
    pub(crate) errors: AtomicU64,
    last_error: Mutex<String>,
}

/// Of loading.
#[derive(Default)]
struct Progress {
    read_bytes: AtomicU64,
    total_bytes: AtomicU64,
    is_done: AtomicBool,
}

impl Persistence {
    pub(crate) fn new(config: &Config, node_id: NodeId, shard_count: usize) -> Self {
        let (options, (wake, woken)) = (config.persistence, sync_channel(1));
        let durability = Durability {
            is_strict: options.mode.has_log() && options.fsync == Fsync::Always,
            synced_round: 0.into(),
            has_failed: false.into(),
            wake,
            buffer_bytes: ((config.max_memory as usize / 32).min(32 << 20) / shard_count).max(128 << 10),
        };
        Self {
            options,
            directory: Directory::of(&config.data_dir),
            node_id,
            durability: Arc::new(durability),
            wake: Mutex::new(Some(woken)),
            progress: Progress { is_done: (options.mode == Mode::None).into(), ..Progress::default() },
            is_running: false.into(),
            generation: 0.into(),
            log: Mutex::default(),
            log_bytes: 0.into(),
            snapshot_bytes: 0.into(),
            saving: 0.into(),
            snapshots_begun: 0.into(),
            has_snapshot_failed: false.into(),
            saved_fingerprint: 0.into(),
            saved_at_s: (clock::unix_ms() / 1000).into(),
            wanted: Notify::new(),
            errors: 0.into(),
            last_error: Mutex::default(),
        }
    }

    /// How much has been loaded, until all has.
    pub(crate) fn loaded_percent(&self) -> Option<u64> {
        let Progress { read_bytes, total_bytes, is_done } = &self.progress;
        (!is_done.load(Relaxed)).then(|| 100 * read_bytes.load(Relaxed) / total_bytes.load(Relaxed).max(1))
    }

    pub(crate) fn is_congested(&self, keyspace: &Keyspace) -> bool {
        self.options.mode != Mode::None && keyspace.shards().any(|shard| shard.sink.journal.is_congested())
    }

    pub(crate) fn is_saving(&self) -> bool {
        self.saving.try_lock().is_err()
    }

    /// Why the disk is behind, while it is.
    pub(crate) fn failure(&self) -> Option<String> {
        let has_failed = self.has_snapshot_failed.load(Relaxed) || self.durability.has_failed.load(Relaxed);
        has_failed.then(|| self.last_error.lock().clone())
    }

    fn note_error(&self, message: String) -> String {
        tracing::error!("{}", message.replace(char::is_control, " "));
        self.errors.fetch_add(1, Relaxed);
        self.last_error.lock().clone_from(&message);
        message
    }

    fn next_generation(&self) -> u64 {
        self.generation.load(Relaxed) + 1
    }

    fn header(&self, name: Name, keyspace: &Keyspace) -> Header {
        Header { node_id: self.node_id, generation: name.generation, hash_seed: keyspace.lock(0).hasher().seed }
    }

    fn publish(&self, name: Name) -> io::Result<()> {
        self.directory.publish(name).map(|()| self.generation.store(name.generation, Relaxed))
    }

    fn measure(&self, names: &[Name]) {
        let bytes =
            |is_log| names.iter().filter(|name| name.is_log == is_log).map(|&it| self.directory.bytes(it)).sum();
        self.log_bytes.store(bytes(true), Relaxed);
        self.snapshot_bytes.store(bytes(false), Relaxed);
    }

    fn needs_snapshot(&self) -> bool {
        let log_limit = self.snapshot_bytes.load(Relaxed).max(self.options.compact_bytes);
        self.failure().is_some() || self.log_bytes.load(Relaxed) > log_limit
    }
}

/// Loads the stored keys. The node must not join before.
async fn load(node: &Arc<Node>) -> Result<(), String> {
    let (persistence, threads) = (&node.persistence, node.config.threads);
    if persistence.options.mode == Mode::None {
        // They go stale from here on, and a later start must not take them for this one's.
        if persistence.directory.0.exists()
            && let Ok(aside) = persistence.directory.set_aside("unused")
        {
            tracing::warn!(
                "without --persistence, the stored keys are not loaded; they are now in {}",
                aside.display()
            );
        }
        return Ok(());
    }
    let mut loading = std::pin::pin!(on_disk(node, move |persistence, keyspace| persistence.load(keyspace, threads)));
    loop {
        match timeout(Duration::from_secs(1), &mut loading).await {
            Ok(loaded) => break loaded?,
            Err(_) => tracing::info!("loading keys: {}%", persistence.loaded_percent().unwrap_or(100)),
        }
    }
    for mut shard in node.replicator.keyspace.shards() {
        shard.sink.journal.durability = Some(persistence.durability.clone());
        shard.sink.journal.set_logging(persistence.options.mode.has_log());
    }
    persistence.progress.is_done.store(true, Relaxed);
    Ok(())
}

/// Loads the keys, writes the log, and takes snapshots when they are due. It ends only if it cannot start.
pub(crate) async fn run(node: Arc<Node>) -> String {
    let (persistence, keyspace) = (&node.persistence, &node.replicator.keyspace);
    if let Err(reason) = load(&node).await {
        return reason;
    }
    // The files carry the cluster's hash seed.
    node.await_view(|_| persistence.options.mode != Mode::None).await;
    if let Some(wake) = persistence.wake.lock().take().filter(|_| persistence.options.mode.has_log()) {
        let node = node.clone();
        let start = move || {
            // A failure has been noted, and a snapshot will mend it.
            let _ = node.persistence.rotate(&node.replicator.keyspace);
            node.persistence.is_running.store(true, Relaxed);
            log::run(&node, &wake);
        };
        if let Err(error) = std::thread::Builder::new().name("log".into()).spawn(start) {
            return format!("cannot start the log's thread: {error}");
        }
    } else {
        persistence.is_running.store(true, Relaxed);
    }
    let (mut looked_at, mut retry) = (Instant::now(), FIRST_RETRY);
    loop {
        let mut is_due = timeout(LOOK_INTERVAL, persistence.wanted.notified()).await.is_ok();
        if persistence.options.mode.has_timer() && looked_at.elapsed() >= persistence.options.snapshot_interval {
            looked_at = Instant::now();
            is_due |= fingerprint(keyspace) != persistence.saved_fingerprint.load(Relaxed);
        }
        if is_due || persistence.needs_snapshot() {
            if save(&node).await.is_ok() {
                retry = FIRST_RETRY;
            } else if timeout(retry, persistence.wanted.notified()).await.is_err() {
                retry = (retry * 2).min(MAX_RETRY);
            }
        }
    }
}

/// Returns once the disk has a snapshot that began after this call. The error is one line for a person.
pub(crate) async fn save(node: &Arc<Node>) -> Result<(), String> {
    node.await_view(|_| true).await;
    while !node.persistence.is_running.load(Relaxed) {
        tokio::time::sleep(LOOK_INTERVAL / 10).await;
    }
    let node = node.clone();
    tokio::spawn(async move { snapshot::save(&node, false).await }).await.map_err(|error| error.to_string())?
}

/// Leaves every key on the disk. Nothing may change them any more.
pub(crate) async fn finish(node: &Arc<Node>) -> Result<(), String> {
    let persistence = &node.persistence;
    if !persistence.is_running.load(Relaxed) {
        return Ok(());
    }
    let saved = match persistence.options.mode.has_timer() || persistence.durability.has_failed.load(Relaxed) {
        true => snapshot::save(node, true).await,
        false => Ok(()),
    };
    let _no_snapshot = persistence.saving.lock().await;
    saved.and(on_disk(node, |persistence, keyspace| persistence.close_log(keyspace)).await)
}

fn fingerprint(keyspace: &Keyspace) -> u64 {
    keyspace.shards().fold(0, |sum, shard| sum.wrapping_add(shard.sink.fingerprint()))
}

async fn on_disk<T: Send + 'static>(
    node: &Arc<Node>,
    work: impl FnOnce(&Persistence, &Keyspace) -> Result<T, String> + Send + 'static,
) -> Result<T, String> {
    let node = node.clone();
    let done = tokio::task::spawn_blocking(move || work(&node.persistence, &node.replicator.keyspace));
    done.await.map_err(|error| error.to_string())?
}
