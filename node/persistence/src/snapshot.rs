//! Copies each slot into a file, as for a new follower. There is no fork.
//!
//! The copying runs as a task among the requests, in short steps, because a thread of its own could be preempted while
//! it holds a shard. A separate thread computes the checksums and writes the file.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ringcache_base::clock;
use ringcache_engine::{Cursor, Keyspace};
use ringcache_proto::SLOT_COUNT;
use tokio::sync::{mpsc, oneshot};

use crate::Persistence;
use crate::directory::Name;
use crate::file::Writer;

/// Requests get a turn after this much copying.
const STEP_BYTES: u64 = 16 << 10;
/// Each step on a slot counts as this much copying, even if the slot is empty.
const SLOT_OVERHEAD_BYTES: u64 = 128;
const QUEUED_BLOCKS: usize = 64;
/// The file is synced after this much, so that no long sync holds up the log's syncs or, on a shared core, requests.
const SYNC_BYTES: u64 = 4 << 20;

/// A lane and its records, or `None` once the snapshot is whole.
type Piece = Option<(u32, Vec<u8>)>;

/// Returns once the disk has a snapshot that began after this call. It must not be cancelled.
pub(crate) async fn save(persistence: &Arc<Persistence>, is_last: bool) -> Result<(), String> {
    let asked = persistence.snapshots_begun.load(Relaxed);
    let mut last_whole = persistence.saving.lock().await;
    if *last_whole > asked {
        return Ok(());
    }
    let number = persistence.snapshots_begun.fetch_add(1, Relaxed) + 1;
    let entry_bytes = persistence.entry_bytes();
    let result = take(persistence, is_last).await;
    persistence.note_snapshot_size(entry_bytes, result.is_ok());
    persistence.has_snapshot_failed.store(result.is_err(), Relaxed);
    if result.is_ok() {
        *last_whole = number;
    }
    result
}

async fn take(persistence: &Arc<Persistence>, is_last: bool) -> Result<(), String> {
    let keyspace = &*persistence.keyspace;
    let is_cut_short = || persistence.closing.is_cancelled() && !is_last;
    if is_cut_short() {
        return Err("the node is stopping".into());
    }
    if persistence.should_delete_files() {
        persistence.run_blocking(delete_files).await?;
    }
    let fingerprint = persistence.fingerprint();
    let generation = match persistence.options.mode.has_log() {
        true => persistence.run_blocking(Persistence::rotate).await?,
        false => persistence.next_generation(),
    };
    let name = Name { generation, is_log: false };
    let (pieces, queue) = mpsc::channel(QUEUED_BLOCKS);
    let (finish, finished) = oneshot::channel();
    let writer = persistence.clone();
    let thread =
        std::thread::Builder::new().name("snapshot".into()).spawn(move || finish.send(write(&writer, name, queue)));
    copy(keyspace, pieces, is_cut_short).await;
    keyspace.shards().for_each(|mut shard| shard.sink.journal.end_snapshot());
    let written = match thread {
        Ok(_) => finished.await.unwrap_or_else(|error| Err(io::Error::other(error))),
        Err(error) => Err(error),
    };
    let is_saved = written.is_ok();
    let settled = persistence.run_blocking(move |persistence| {
        let _ = std::fs::remove_file(persistence.directory.unfinished_path(name));
        if let Ok(names) = persistence.directory.prune() {
            persistence.record_file_sizes(&names);
        }
        persistence.settle_log(is_saved)
    });
    match (settled.await, written) {
        (_, Err(_)) if is_cut_short() => Err("the node is stopping".into()),
        (_, Err(error)) => {
            Err(persistence.note_error(format!("cannot write {}: {error}", persistence.directory.path(name).display())))
        }
        (settled, Ok(())) => {
            persistence.saved_fingerprint.store(fingerprint, Relaxed);
            persistence.saved_at_s.store(clock::unix_ms() / 1000, Relaxed);
            settled
        }
    }
}

fn delete_files(persistence: &Persistence) -> Result<(), String> {
    let directory = &persistence.directory;
    tracing::warn!(
        "deleting the outdated files in {}, since a new snapshot fits only in their place",
        directory.0.display()
    );
    let deleted = directory.clear().map(|()| persistence.record_file_sizes(&[]));
    deleted.map_err(|error| persistence.note_error(format!("cannot clear {}: {error}", directory.0.display())))
}

/// Sends every slot's records to the writer. It ends early if the writer has ended, or if `is_cut_short` says so.
async fn copy(keyspace: &Keyspace, pieces: mpsc::Sender<Piece>, is_cut_short: impl Fn() -> bool) {
    let buffer_bytes = keyspace.lock(0).sink.journal.durability.as_ref().map(|durability| durability.buffer_bytes);
    let Some(buffer_bytes) = buffer_bytes else { return };
    let block_bytes = buffer_bytes.min(128 << 10) / 2;
    let mut work_bytes = 0;
    for slot in 0..SLOT_COUNT {
        let mut cursor = Cursor::new(slot);
        let lane = keyspace.shard_of(slot);
        while !cursor.is_finished() {
            let block = {
                let mut shard = keyspace.lock(lane);
                // The snapshot must not end the slot in the middle of a command, so it gives that command a turn.
                work_bytes += match shard.sink.copies.is_half_changed(slot) {
                    true => STEP_BYTES,
                    false => cursor.save(&mut shard, STEP_BYTES.saturating_sub(work_bytes)) + SLOT_OVERHEAD_BYTES,
                };
                shard.sink.journal.take_snapshot(block_bytes)
            };
            if let Some(records) = block
                && (pieces.send(Some((lane as u32, records))).await.is_err() || is_cut_short())
            {
                return;
            }
            if work_bytes >= STEP_BYTES {
                work_bytes = 0;
                tokio::task::yield_now().await;
            }
        }
    }
    for lane in 0..keyspace.shard_count() {
        let Some(records) = keyspace.lock(lane).sink.journal.take_snapshot(0) else { return };
        if !records.is_empty() && pieces.send(Some((lane as u32, records))).await.is_err() {
            return;
        }
    }
    let _ = pieces.send(None).await;
}

fn write(persistence: &Persistence, name: Name, mut queue: mpsc::Receiver<Piece>) -> io::Result<()> {
    let header = persistence.header(name);
    let is_in_background = !persistence.is_short_of_room();
    // On Linux, `nice` lowers the priority of this thread only, and not of the whole process.
    if cfg!(target_os = "linux") && is_in_background {
        let _ = rustix::process::nice(10);
    }
    let mut file = Writer::create(&persistence.directory.unfinished_path(name), header)?;
    file.leaves_room_for_log = persistence.options.mode.has_log();
    while let Some((lane, records)) = queue.blocking_recv().ok_or(io::ErrorKind::Interrupted)? {
        file.append(lane, &records)?;
        persistence.saving_bytes.store(file.len, Relaxed);
        if file.unsynced_bytes() >= SYNC_BYTES {
            file.sync()?;
        }
        // However low a thread's priority is, Linux lets it finish its time slice of some milliseconds, so this one
        // yields.
        if is_in_background {
            std::thread::yield_now();
        }
    }
    file.seal().and_then(|()| persistence.publish(name))
}
