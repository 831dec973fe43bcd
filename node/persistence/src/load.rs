//! Reads the files back into the shards. One thread reads and checks blocks, and others apply them, lane by lane.

use std::fs::File;
use std::io::{Read, Seek};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Instant;

use ringcache_cluster::Level;
use ringcache_engine::{Cursor, Keyspace, Replay};
use ringcache_proto::{SLOT_COUNT, size};
use ringcache_store::KeyHasher;

use crate::Persistence;
use crate::directory::Name;
use crate::file::{Block, Header, ReadError, Reader};
use crate::state::LoadProgress;

const QUEUED_BLOCKS: usize = 2;

impl Persistence {
    /// Loads the files, and sets them aside if one is damaged. An error is one line for a person, and means that files
    /// which may well be intact could not be used.
    pub(crate) fn load(&self, threads: usize) -> Result<(), String> {
        let directory = &self.directory;
        let start = Instant::now();
        let failed = |error: std::io::Error| format!("cannot use {}: {error}", directory.0.display());
        let mut names = directory.open().map_err(failed)?;
        let bytes: u64 = names.iter().map(|&name| directory.bytes(name)).sum();
        self.progress.total_bytes.store(bytes, Relaxed);
        let mut replay = vec![Replay::All; SLOT_COUNT.into()];
        for index in 0..names.len() {
            let path = directory.path(names[index]);
            let path = path.display();
            let (offset, why) = match self.load_file(&names, index, threads, &mut replay) {
                Ok(()) => continue,
                Err(ReadError::Unreadable(why)) => return Err(format!("cannot read {path}: {why}")),
                Err(ReadError::Torn(offset)) => (offset, "it is cut short".into()),
                Err(ReadError::Damaged(offset, why)) => (offset, why),
            };
            // Nothing is kept, because a key that was read before the damage may have been overwritten by a change
            // after it.
            let aside =
                directory.set_aside("damaged").and_then(|aside| directory.open().map(|_| aside)).map_err(failed)?;
            self.note_error(format!(
                "{path} is damaged at offset {offset}: {why}; starting without the stored keys, which are now in {}",
                aside.display()
            ));
            names.clear();
            break;
        }
        let slots = self.keyspace.end_replay(!names.is_empty());
        if let Some(last) = names.last() {
            let seconds = start.elapsed().as_secs_f64();
            tracing::info!("loaded {slots} slots from {} of files in {seconds:.2} s", size::format(bytes));
            self.generation.store(last.generation, Relaxed);
        }
        if let dropped @ 1.. = replay.iter().filter(|&&replay| replay == Replay::None).count() {
            self.note_error(format!("{dropped} stored slots were left out, since they do not fit in --max-memory"));
            // The next load would also leave out later writes to these slots, unless it starts from a new snapshot.
            // Marking the log as failed forces one.
            self.durability.has_failed.store(self.options.mode.has_log(), Relaxed);
        }
        self.record_file_sizes(&names);
        Ok(())
    }

    fn load_file(&self, names: &[Name], index: usize, threads: usize, replay: &mut [Replay]) -> Result<(), ReadError> {
        let name = names[index];
        let before = index.checked_sub(1).map(|index| names[index]);
        let path = self.directory.path(name);
        let refuse = |why: &str| Err(ReadError::Damaged(0, why.into()));
        let mut reader = Reader::new(File::open(&path)?)?;
        let hasher = KeyHasher { seed: reader.header.hash_seed };
        if name.is_log && name.generation > before.map_or(0, |before| before.generation) + 1 {
            return refuse("the file before it is missing");
        } else if (reader.header.node_id, reader.header.generation) != (self.node_id, name.generation) {
            return refuse("it belongs to another data directory, or has been renamed");
        } else if index > 0 && self.keyspace.lock(0).hasher() != hasher {
            return refuse("it belongs to another cluster");
        }
        self.keyspace.shards().for_each(|mut shard| shard.set_hasher(hasher));
        let began_with_snapshot = before.is_some_and(|before| before.generation == name.generation);
        for replay in replay.iter_mut().filter(|replay| **replay != Replay::None) {
            *replay = if began_with_snapshot { Replay::AfterSaved } else { Replay::All };
        }
        match apply_blocks(&mut reader, &self.keyspace, threads, replay, &self.progress) {
            Err(ReadError::Torn(offset)) if name.is_log && index + 1 == names.len() => {
                let bytes = self.directory.bytes(name) - offset;
                File::options().write(true).open(&path)?.set_len(offset)?;
                tracing::warn!("cut off a torn tail of {bytes} bytes at offset {offset} of {}", path.display());
            }
            Ok(()) if !name.is_log && !reader.is_sealed => return Err(ReadError::Torn(reader.offset)),
            result => result?,
        }
        // The last process may not have synced this file, and a power cut must not keep the next log while losing the
        // end of this one.
        Ok(File::open(&path)?.sync_all()?)
    }
}

/// Loads arbitrary bytes, for fuzzing. They are also tried behind a valid header, which a fuzzer could hardly find by
/// itself.
pub fn fuzz_load(bytes: &[u8]) {
    const SLOTS: u16 = 4;
    let header = Header { level: Level::CURRENT, node_id: 1, generation: 1, hash_seed: 0 }.encode();
    for file in [bytes, &[&header, bytes].concat()] {
        let _ = Reader::new(std::io::Cursor::new(file)).map(|mut reader| while let Ok(Some(_)) = reader.next() {});
    }
    let keyspace = Keyspace::new(16 << 20, 1, SLOTS);
    keyspace.end_replay(keyspace.replay(bytes, &mut [Replay::All; SLOTS as usize]).is_ok());
    let mut shard = keyspace.lock(0);
    (0..SLOTS).for_each(|slot| _ = Cursor::new(slot).save(&mut shard, u64::MAX));
    shard.validate(0);
}

fn apply_blocks(
    reader: &mut Reader<impl Read + Seek>,
    keyspace: &Keyspace,
    threads: usize,
    replay: &mut [Replay],
    progress: &LoadProgress,
) -> Result<(), ReadError> {
    std::thread::scope(|scope| {
        let start = |_| {
            let (queue, blocks) = sync_channel(QUEUED_BLOCKS);
            // Within a file, each slot is in one lane, so only one thread changes the slot's entry in `replay`.
            let replay = replay.to_vec();
            (queue, scope.spawn(move || apply_lanes(&blocks, keyspace, replay)))
        };
        let (queues, workers): (Vec<SyncSender<Block>>, Vec<_>) = (0..threads).map(start).unzip();
        let read = (|| {
            while let Some(block) = reader.next()? {
                progress.read_bytes.fetch_add(reader.offset - block.offset, Relaxed);
                if queues[block.lane as usize % threads].send(block).is_err() {
                    break;
                }
            }
            Ok(())
        })();
        drop(queues);
        for worker in workers {
            let own = worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            replay.iter_mut().zip(own).filter(|(_, own)| *own == Replay::None).for_each(|(all, own)| *all = own);
        }
        read
    })
}

fn apply_lanes(
    blocks: &Receiver<Block>,
    keyspace: &Keyspace,
    mut replay: Vec<Replay>,
) -> Result<Vec<Replay>, ReadError> {
    for block in blocks {
        keyspace
            .replay(&block.records, &mut replay)
            .map_err(|error| ReadError::Damaged(block.offset, error.0.into()))?;
    }
    Ok(replay)
}
