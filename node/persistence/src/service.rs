//! The life of a node's files: loading them at the start, keeping them up to date, and closing them at the end.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::{Mode, Persistence, log, snapshot};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_millis(500);
const MAX_RETRY: Duration = Duration::from_secs(10);

impl Persistence {
    /// Loads the keys with this many threads, writes the log, and takes snapshots when they are due. It ends only if
    /// the node cannot go on, and then says why.
    pub async fn run(self: Arc<Self>, threads: usize) -> String {
        if let Err(reason) = self.start(threads).await {
            return reason;
        }
        // The files carry the cluster's hash seed, so none is written before the node has joined.
        self.views.wait_for(|_| self.options.mode != Mode::None).await;
        tokio::select! {
            reason = self.keep_log() => reason,
            never = self.take_snapshots() => match never {},
        }
    }

    /// Runs the log's thread, if there is a log. It ends only if that thread does, and then says why: a node that went on
    /// would acknowledge writes that never reach its disk.
    async fn keep_log(self: &Arc<Self>) -> String {
        let Some(wake) = self.wake.lock().take().filter(|_| self.options.mode.has_log()) else {
            self.is_running.store(true, Relaxed);
            return std::future::pending().await;
        };
        let persistence = self.clone();
        let (alive, ended) = oneshot::channel::<Infallible>();
        let write_log = move || {
            let _alive = alive;
            // If this fails, the error has been logged, and the next snapshot starts another log.
            let _ = persistence.rotate();
            persistence.is_running.store(true, Relaxed);
            log::run(&persistence, &wake);
        };
        if let Err(error) = std::thread::Builder::new().name("log".into()).spawn(write_log) {
            return format!("cannot start the log's thread: {error}");
        }
        let _ = ended.await;
        "the log's thread has ended".into()
    }

    /// Keeps the stored keys, if there are any, from being loaded by a later start, and logs why.
    pub fn set_files_aside(&self, why: &str) {
        if let Ok(aside) = self.directory.set_aside("unused") {
            tracing::warn!("{why}, the stored keys are not loaded; they are now in {}", aside.display());
        }
    }

    /// Loads the stored keys. The node must not join the cluster before this returns.
    async fn start(self: &Arc<Self>, threads: usize) -> Result<(), String> {
        if self.options.mode == Mode::None {
            // The stored keys go stale from here on, so a later start must not mistake them for the keys of this run.
            self.set_files_aside("without --persistence");
            return Ok(());
        }
        let mut loading = std::pin::pin!(self.run_blocking(move |persistence| persistence.load(threads)));
        loop {
            match timeout(Duration::from_secs(1), &mut loading).await {
                Ok(loaded) => break loaded?,
                Err(_) => tracing::info!("loading keys: {}%", self.loaded_percent().unwrap_or(100)),
            }
        }
        self.keyspace.attach_disk(&self.durability, self.options.mode.has_log());
        self.progress.is_done.store(true, Relaxed);
        Ok(())
    }

    async fn take_snapshots(self: &Arc<Self>) -> Infallible {
        let mut level = self.level();
        let mut timer_started_at = Instant::now();
        let (mut retry, mut retry_at) = (FIRST_RETRY, Instant::now());
        loop {
            let mut is_due = tokio::select! {
                () = self.snapshot_wanted.notified() => true,
                _ = timeout(POLL_INTERVAL, self.files_grew.notified()) => false,
            };
            if self.options.mode.has_timer() && timer_started_at.elapsed() >= self.options.snapshot_interval {
                timer_started_at = Instant::now();
                is_due |= self.fingerprint() != self.saved_fingerprint.load(Relaxed);
            }
            // The headers of the open files name the old feature level, so a rise in level calls for new files.
            let previous_level = std::mem::replace(&mut level, self.level());
            is_due |= previous_level < level;
            if is_due || self.has_emptied() || Instant::now() >= retry_at && self.needs_snapshot() {
                if self.save().await.is_ok() {
                    (retry, retry_at) = (FIRST_RETRY, Instant::now());
                } else {
                    retry_at = Instant::now() + retry;
                    retry = (retry * 2).min(MAX_RETRY);
                }
            }
        }
    }

    /// Returns once the disk has a snapshot that began after this call. The error is one line for a person.
    pub async fn save(self: &Arc<Self>) -> Result<(), String> {
        self.views.wait_for(|_| true).await;
        while !self.is_running.load(Relaxed) {
            tokio::time::sleep(POLL_INTERVAL / 10).await;
        }
        let persistence = self.clone();
        tokio::spawn(async move { snapshot::save(&persistence, false).await })
            .await
            .map_err(|error| error.to_string())?
    }

    /// Writes every key to the disk, and closes the log. The caller must ensure that the keys no longer change.
    pub async fn finish(self: &Arc<Self>) -> Result<(), String> {
        if !self.is_running.load(Relaxed) {
            return Ok(());
        }
        let needs_snapshot = self.options.mode.has_timer() || self.durability.has_failed.load(Relaxed);
        let saved = if needs_snapshot { snapshot::save(self, true).await } else { Ok(()) };
        let _no_snapshot = self.saving.lock().await;
        saved.and(self.run_blocking(Self::close_log).await)
    }
}
