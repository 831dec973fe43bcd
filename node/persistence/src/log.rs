//! The thread that appends the shards' changes to the log. All changes that arrive during one sync share the next sync.
//!
//! A write that fails is not tried again, since after a failed sync the system may have dropped what it could not
//! write. The log ends there, and the next one builds on a new snapshot.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use ringcache_base::sabotage::Sabotage;

use crate::directory::Name;
use crate::file::Writer;
use crate::state::Log;
use crate::{Fsync, Persistence};

/// Unless writes wait for the disk, changes are handed to the operating system at this interval.
const INTERVAL: Duration = Duration::from_millis(10);
const SNAPSHOT_POLL: Duration = Duration::from_millis(2);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

/// Writes the log for as long as the process lives. `wake` says that writes are waiting.
pub(crate) fn run(persistence: &Persistence, wake: &Receiver<()>) -> ! {
    let mut synced_at = Instant::now();
    let mut is_growing = false;
    loop {
        let _ = wake.recv_timeout(INTERVAL);
        while is_growing && persistence.make_way_for_snapshot() {
            std::thread::sleep(SNAPSHOT_POLL);
        }
        let should_sync = match persistence.options.fsync {
            Fsync::Always => true,
            Fsync::EverySecond => synced_at.elapsed() >= SYNC_INTERVAL,
            Fsync::Never => false,
        };
        if should_sync {
            synced_at = Instant::now();
        }
        let has_written = persistence.flush(&mut persistence.log.lock(), should_sync);
        if Sabotage::PanicInLog.is_active() {
            assert!(persistence.keyspace.shards().all(|shard| shard.led_bytes() == 0), "the log was sabotaged");
        }
        persistence.durability.log_turns.fetch_add(1, Relaxed);
        is_growing = has_written != Ok(false);
        if is_growing {
            persistence.written.notify_waiters();
        }
    }
}

impl Persistence {
    /// Appends the shards' pending changes to the log, and returns whether there were any.
    fn flush(&self, log: &mut Log, should_sync: bool) -> Result<bool, String> {
        let Some((name, file)) = &mut log.file else { return Ok(false) };
        log.round += 1;
        let name = *name;
        let len = file.len;
        let written = (0..self.keyspace.shard_count()).try_for_each(|lane| {
            let records = self.keyspace.lock(lane).sink.journal.take_log(log.round);
            if records.is_empty() { Ok(()) } else { file.append(lane as u32, &records) }
        });
        self.log_bytes.fetch_add(file.len - len, Relaxed);
        let has_written = file.len > len;
        written
            .and_then(|()| if should_sync { file.sync() } else { Ok(()) })
            .map_err(|error| self.fail_log(log, name, &error))?;
        if should_sync && !self.durability.has_failed.load(Relaxed) {
            self.durability.synced_round.store(log.round, Release);
        }
        Ok(has_written)
    }

    fn fail_log(&self, log: &mut Log, name: Name, error: &io::Error) -> String {
        self.abandon_log(log);
        self.note_error(format!("cannot write {}: {error}", self.directory.path(name).display()))
    }

    fn abandon_log(&self, log: &mut Log) {
        self.durability.has_failed.store(true, Relaxed);
        self.keyspace.shards().for_each(|mut shard| shard.sink.journal.set_logging(false));
        if let Some((name, _)) = &log.file.take() {
            let _ = std::fs::remove_file(self.directory.unfinished_path(*name));
        }
    }

    /// Starts a log of the next generation, and returns that generation. After a failure, the new log keeps its
    /// unfinished name until the snapshot that it builds on is whole.
    pub(crate) fn rotate(&self) -> Result<u64, String> {
        let log = &mut *self.log.lock();
        let name = Name { generation: self.next_generation(), is_log: true };
        let _ = self.flush(log, true);
        if let Some((old_name, file)) = &mut log.file
            && let (old_name, Err(error)) = (*old_name, file.seal())
        {
            self.fail_log(log, old_name, &error);
        }
        let has_gap = self.durability.has_failed.load(Relaxed);
        let create = || {
            let mut file = Writer::create(&self.directory.unfinished_path(name), self.header(name))?;
            file.sync().and_then(|()| if has_gap { Ok(()) } else { self.publish(name) }).map(|()| file)
        };
        let file = create().map_err(|error| self.fail_log(log, name, &error))?;
        log.file = Some((name, file));
        if has_gap {
            self.keyspace.shards().for_each(|mut shard| shard.sink.journal.set_logging(true));
        }
        Ok(name.generation)
    }

    /// Publishes a log that was started after a failure if its snapshot was saved, and abandons the log otherwise. A
    /// log that has not failed is left alone.
    pub(crate) fn settle_log(&self, is_saved: bool) -> Result<(), String> {
        let log = &mut *self.log.lock();
        let Some(&(name, _)) = log.file.as_ref().filter(|_| self.durability.has_failed.load(Relaxed)) else {
            return Ok(());
        };
        if !is_saved {
            self.abandon_log(log);
            return Ok(());
        }
        self.flush(log, true)?;
        self.publish(name).map_err(|error| self.fail_log(log, name, &error))?;
        self.durability.synced_round.store(log.round, Release);
        self.durability.has_failed.store(false, Relaxed);
        tracing::info!("the log is being written again");
        Ok(())
    }

    pub(crate) fn close_log(&self) -> Result<(), String> {
        let log = &mut *self.log.lock();
        self.flush(log, false)?;
        let Some((name, mut file)) = log.file.take() else {
            return self.failure().filter(|_| self.options.mode.has_log()).map_or(Ok(()), Err);
        };
        file.seal().map_err(|error| self.fail_log(log, name, &error))
    }
}
