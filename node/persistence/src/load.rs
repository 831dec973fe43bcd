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
use crate::file::{Block, Damage, Header, Next, ReadError, Reader};
use crate::state::LoadProgress;

const QUEUED_BLOCKS: usize = 2;

impl Persistence {
    /// Loads the files, and sets them aside if they do not fit together. An error is one line for a person, and means that files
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
                Err(ReadError::Invalid(offset, why)) => (offset, why),
            };
            // Nothing is kept, because any key that has been read may have been overwritten in what cannot be.
            let aside =
                directory.set_aside("damaged").and_then(|aside| directory.open().map(|_| aside)).map_err(failed)?;
            self.note_error(format!(
                "{path} cannot be used from offset {offset} on: {why}; starting without the stored keys, which are now in {}",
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
        let lost: Vec<u16> = (0..SLOT_COUNT).filter(|&slot| replay[usize::from(slot)] == Replay::Lost).collect();
        if !lost.is_empty() && !names.is_empty() {
            tracing::error!("because of the damage, {} slots were left out: {}", lost.len(), describe_slots(&lost));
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
        let refuse = |why: &str| Err(ReadError::Invalid(0, why.into()));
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
        for replay in replay.iter_mut().filter(|replay| !matches!(replay, Replay::Lost | Replay::None)) {
            *replay = if began_with_snapshot { Replay::AfterSaved } else { Replay::All };
        }
        let may_be_torn = name.is_log && index + 1 == names.len();
        let mut first_damage_at: Option<u64> = None;
        while let Some(offset) = apply_blocks(&mut reader, &self.keyspace, threads, replay, &self.progress)? {
            match reader.pass_damage(may_be_torn)? {
                Damage::Tail if may_be_torn => {
                    let bytes = self.directory.bytes(name) - offset;
                    File::options().write(true).open(&path)?.set_len(offset)?;
                    tracing::warn!("cut off a torn tail of {bytes} bytes at offset {offset} of {}", path.display());
                    continue;
                }
                Damage::Tail | Damage::Unknown => self.lose_unknown_records(name, reader.header, replay),
                Damage::Within(segments) => {
                    for segment in segments {
                        match reader.read_segment(&segment)? {
                            Some(records) => apply_records(&self.keyspace, offset, &records, replay)?,
                            None => segment.slots.iter().for_each(|&slot| self.keyspace.lose_records(slot, replay)),
                        }
                    }
                }
            }
            first_damage_at.get_or_insert(offset);
        }
        if !name.is_log && !reader.is_sealed {
            self.lose_unknown_records(name, reader.header, replay);
            first_damage_at.get_or_insert(reader.offset);
        }
        if let Some(offset) = first_damage_at {
            let kept = self.directory.keep_damaged(name).map(|kept| format!("; it is kept as {}", kept.display()));
            self.note_error(format!("{} is damaged at offset {offset}{}", path.display(), kept.unwrap_or_default()));
            self.request_snapshot();
        }
        // The last process may not have synced this file, and a power cut must not keep the next log while losing the
        // end of this one.
        Ok(File::open(&path)?.sync_all()?)
    }

    /// Gives up every slot that may have had records in a part of a file that cannot be read. From version 2 on, a slot
    /// that a snapshot has ended has no more records in it.
    fn lose_unknown_records(&self, name: Name, header: Header, replay: &mut [Replay]) {
        let has_ended = |slot: u16| !name.is_log && header.level >= Level::SECOND && self.keyspace.has_whole_copy(slot);
        (0..SLOT_COUNT).filter(|&slot| !has_ended(slot)).for_each(|slot| self.keyspace.lose_records(slot, replay));
    }
}

/// Lists slots, which are in order, as ranges.
fn describe_slots(slots: &[u16]) -> String {
    let describe = |run: &[u16]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    slots.chunk_by(|slot, next| slot + 1 == *next).map(describe).collect::<Vec<String>>().join(", ")
}

/// Loads arbitrary bytes, for fuzzing. They are also tried behind a valid header, which a fuzzer could hardly find by
/// itself.
pub fn fuzz_load(bytes: &[u8]) {
    const SLOTS: u16 = 4;
    let header = Header { level: Level::CURRENT, node_id: 1, generation: 1, hash_seed: 0 }.encode();
    for file in [bytes, &[&header, bytes].concat()] {
        let Ok(mut reader) = Reader::new(std::io::Cursor::new(file)) else { continue };
        while let Ok(next @ (Next::Block(_) | Next::BadBlock)) = reader.next() {
            if matches!(next, Next::BadBlock) && reader.pass_damage(true).is_err() {
                break;
            }
        }
    }
    let keyspace = Keyspace::new(16 << 20, 1, SLOTS);
    keyspace.end_replay(keyspace.replay(bytes, &mut [Replay::All; SLOTS as usize]).is_ok());
    let mut shard = keyspace.lock(0);
    (0..SLOTS).for_each(|slot| _ = Cursor::new(slot).save(&mut shard, u64::MAX));
    shard.validate(0);
}

/// Applies blocks up to the end of the file, or up to a bad block, whose offset it returns.
fn apply_blocks(
    reader: &mut Reader<impl Read + Seek>,
    keyspace: &Keyspace,
    threads: usize,
    replay: &mut [Replay],
    progress: &LoadProgress,
) -> Result<Option<u64>, ReadError> {
    let before: Vec<Replay> = replay.to_vec();
    std::thread::scope(|scope| {
        let start = |_| {
            let (queue, blocks) = sync_channel(QUEUED_BLOCKS);
            // Within a file, each slot is in one lane, so only one thread changes the slot's entry in `replay`.
            let replay = before.clone();
            (queue, scope.spawn(move || apply_lanes(&blocks, keyspace, replay)))
        };
        let (queues, workers): (Vec<SyncSender<Block>>, Vec<_>) = (0..threads).map(start).unzip();
        let read = loop {
            let offset = reader.offset;
            let block = match reader.next() {
                Ok(Next::Block(block)) => block,
                Ok(Next::BadBlock) => break Ok(Some(reader.offset)),
                Ok(Next::End) => break Ok(None),
                Err(error) => break Err(error.into()),
            };
            progress.read_bytes.fetch_add(reader.offset - offset, Relaxed);
            // A worker that has gone has an error, which is returned below.
            if queues[block.lane as usize % threads].send(block).is_err() {
                break Ok(None);
            }
        };
        drop(queues);
        for worker in workers {
            let own = worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            (0..own.len()).filter(|&slot| own[slot] != before[slot]).for_each(|slot| replay[slot] = own[slot]);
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
        apply_records(keyspace, block.offset, &block.records, &mut replay)?;
    }
    Ok(replay)
}

fn apply_records(keyspace: &Keyspace, offset: u64, records: &[u8], replay: &mut [Replay]) -> Result<(), ReadError> {
    keyspace.replay(records, replay).map_err(|error| ReadError::Invalid(offset, error.0.into()))
}
