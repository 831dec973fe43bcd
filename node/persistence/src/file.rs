//! Reads and writes the file of a snapshot or a log. This is a stored format: integers are little-endian, and checks
//! are xxh3.
//!
//! ```text
//! file   = header block* [seal]        a snapshot always has the seal, and a log if it was closed in good order
//! header = "ringkeys" version:u64 node_id:u64 generation:u64 hash_seed:u64 check:u64
//! block  = length:u32 lane:u32 records_check:u64 check:u64 records
//! seal   = a block of lane 2^32 - 1, without records
//! ```
//!
//! A block has whole commands of one shard, which is called its *lane*. A block's `check` also covers its place in its
//! file, so no value that a client stores can pass for a block.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::path::Path;

use bytes::Buf;
use ringcache_cluster::Level;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const MAGIC: [u8; 8] = *b"ringkeys";
const HEADER_BYTES: usize = 48;
const BLOCK_HEAD_BYTES: usize = 24;
const SEAL: u32 = u32::MAX;
/// This much of the disk is left free for Raft, since the node cannot go on if Raft cannot write.
const RESERVE_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    /// The file's version is the level that the cluster had when the file was made.
    pub(crate) level: Level,
    pub(crate) node_id: u64,
    pub(crate) generation: u64,
    pub(crate) hash_seed: u64,
}

impl Header {
    pub(crate) fn encode(self) -> Vec<u8> {
        let words = [u64::from_le_bytes(MAGIC), self.level.0.into(), self.node_id, self.generation, self.hash_seed];
        let bytes: Vec<u8> = words.into_iter().flat_map(u64::to_le_bytes).collect();
        [&bytes[..], &xxh3_64(&bytes).to_le_bytes()].concat()
    }

    fn check(self, head: &[u8], offset: u64) -> u64 {
        xxh3_64_with_seed(&head[..16], self.hash_seed ^ self.generation.rotate_left(48) ^ offset)
    }
}

pub(crate) struct Writer {
    file: File,
    header: Header,
    pub(crate) len: u64,
    synced_len: u64,
    /// The writer leaves extra room on the disk, so that a snapshot that does not fit fails before the log does.
    pub(crate) leaves_room_for_log: bool,
}

impl Writer {
    /// Creates a file that only its owner may read, and writes its header.
    pub(crate) fn create(path: &Path, header: Header) -> io::Result<Self> {
        let mut options = File::options();
        let mut file = std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600)
            .write(true)
            .create(true)
            .truncate(true)
            .open(path)?;
        file.write_all(&header.encode())?;
        Ok(Self { file, header, len: HEADER_BYTES as u64, synced_len: 0, leaves_room_for_log: false })
    }

    pub(crate) fn append(&mut self, lane: u32, records: &[u8]) -> io::Result<()> {
        let space = rustix::fs::fstatvfs(&self.file)?;
        let [size, free] = [space.f_blocks, space.f_bavail].map(|blocks| blocks.saturating_mul(space.f_frsize));
        let log_room = if self.leaves_room_for_log { (size / 16).min(64 << 20) } else { 0 };
        if size > 0 && free < RESERVE_BYTES + log_room + records.len() as u64 {
            return Err(rustix::io::Errno::NOSPC.into());
        }
        let length = u32::try_from(records.len()).map_err(|_| io::Error::other("a block is over 4 GiB"))?;
        let mut head = [&length.to_le_bytes()[..], &lane.to_le_bytes(), &xxh3_64(records).to_le_bytes()].concat();
        head.extend(self.header.check(&head, self.len).to_le_bytes());
        self.file.write_all(&head).and_then(|()| self.file.write_all(records))?;
        self.len += (head.len() + records.len()) as u64;
        Ok(())
    }

    pub(crate) fn unsynced_bytes(&self) -> u64 {
        self.len - self.synced_len
    }

    pub(crate) fn sync(&mut self) -> io::Result<()> {
        if self.unsynced_bytes() > 0 {
            self.file.sync_data()?;
            self.synced_len = self.len;
        }
        Ok(())
    }

    pub(crate) fn seal(&mut self) -> io::Result<()> {
        self.append(SEAL, &[]).and_then(|()| self.sync())
    }
}

#[derive(Debug)]
pub(crate) enum ReadError {
    /// No whole block follows this offset, as when a write was cut short.
    Torn(u64),
    /// The file is corrupt at this offset, for this reason.
    Damaged(u64, String),
    /// The file could not be read, or has a later format. It may well be intact, so it must be left alone.
    Unreadable(String),
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        Self::Unreadable(error.to_string())
    }
}

pub(crate) struct Block {
    pub(crate) offset: u64,
    pub(crate) lane: u32,
    pub(crate) records: Vec<u8>,
}

pub(crate) struct Reader<R> {
    input: BufReader<R>,
    pub(crate) header: Header,
    pub(crate) offset: u64,
    len: u64,
    pub(crate) is_sealed: bool,
}

impl<R: Read + Seek> Reader<R> {
    pub(crate) fn new(mut input: R) -> Result<Self, ReadError> {
        let len = input.seek(SeekFrom::End(0))?;
        let mut bytes = [0; HEADER_BYTES];
        input.rewind()?;
        if len >= HEADER_BYTES as u64 {
            input.read_exact(&mut bytes)?;
        }
        let mut words = &bytes[MAGIC.len()..];
        let [version, node_id, generation, hash_seed, check] = [(); 5].map(|()| words.get_u64_le());
        if !bytes.starts_with(&MAGIC) || check != xxh3_64(&bytes[..HEADER_BYTES - 8]) {
            return Err(ReadError::Damaged(0, "its header does not match its checksum".into()));
        }
        let header =
            Header { level: Level::of_format(version).map_err(ReadError::Unreadable)?, node_id, generation, hash_seed };
        Ok(Self { input: BufReader::new(input), header, offset: HEADER_BYTES as u64, len, is_sealed: false })
    }

    /// Returns the next block, or `None` at the end of the file.
    pub(crate) fn next(&mut self) -> Result<Option<Block>, ReadError> {
        while self.offset < self.len {
            let Some(block) = self.read_block()? else { return Err(self.diagnose()?) };
            self.offset += (BLOCK_HEAD_BYTES + block.records.len()) as u64;
            self.is_sealed = block.lane == SEAL;
            if !self.is_sealed {
                return Ok(Some(block));
            }
        }
        Ok(None)
    }

    /// Returns `None` if the block is cut short or fails a checksum.
    fn read_block(&mut self) -> io::Result<Option<Block>> {
        let Some(room) = self.len.checked_sub(self.offset + BLOCK_HEAD_BYTES as u64) else { return Ok(None) };
        let mut head = [0; BLOCK_HEAD_BYTES];
        self.input.read_exact(&mut head)?;
        let mut fields = &head[..];
        let (length, lane, records_check) = (fields.get_u32_le(), fields.get_u32_le(), fields.get_u64_le());
        if !self.is_head(&head, self.offset) || u64::from(length) > room {
            return Ok(None);
        }
        let mut records = vec![0; length as usize];
        self.input.read_exact(&mut records)?;
        Ok((xxh3_64(&records) == records_check).then_some(Block { offset: self.offset, lane, records }))
    }

    fn is_head(&self, head: &[u8], offset: u64) -> bool {
        head[16..] == self.header.check(head, offset).to_le_bytes()
    }

    /// Tells a torn write from damage. A bad block is a torn write only if no other block was written after it.
    fn diagnose(&mut self) -> io::Result<ReadError> {
        let mut start = self.offset + 1;
        let mut window = Vec::new();
        self.input.seek(SeekFrom::Start(start))?;
        while self.input.by_ref().take(1 << 20).read_to_end(&mut window)? > 0 {
            if window.windows(BLOCK_HEAD_BYTES).zip(start..).any(|(head, offset)| self.is_head(head, offset)) {
                return Ok(ReadError::Damaged(self.offset, "a block does not match its checksum".into()));
            }
            start += window.drain(..window.len().saturating_sub(BLOCK_HEAD_BYTES - 1)).len() as u64;
        }
        Ok(ReadError::Torn(self.offset))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCKS: [&[u8]; 3] = [b"first", b"the second", b"last"];

    fn written() -> Vec<u8> {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut writer =
            Writer::create(file.path(), Header { level: Level::CURRENT, node_id: 1, generation: 2, hash_seed: 3 })
                .unwrap();
        BLOCKS.iter().for_each(|records| writer.append(0, records).unwrap());
        writer.seal().unwrap();
        std::fs::read(file.path()).unwrap()
    }

    /// Returns how many blocks are read back intact, and then either the error or whether the file is sealed.
    fn read(bytes: &[u8]) -> (usize, Result<bool, ReadError>) {
        let mut count = 0;
        let end = Reader::new(io::Cursor::new(bytes)).and_then(|mut reader| {
            while let Some(block) = reader.next()? {
                assert_eq!(block.records, BLOCKS[count]);
                count += 1;
            }
            Ok(reader.is_sealed)
        });
        (count, end)
    }

    #[test]
    fn a_file_that_is_cut_anywhere_is_torn_or_unsealed() {
        let bytes = written();
        assert!(matches!(read(&bytes), (3, Ok(true))));
        for cut in HEADER_BYTES..bytes.len() {
            assert!(matches!(read(&bytes[..cut]).1, Ok(false) | Err(ReadError::Torn(_))), "{cut}");
        }
        assert!(matches!(read(&[&bytes[..], &[0; 5000]].concat()), (3, Err(ReadError::Torn(_)))));
    }

    #[test]
    fn a_file_of_a_later_release_is_unreadable_and_not_damaged() {
        let file_of = |level| Header { level: Level(level), node_id: 1, generation: 2, hash_seed: 3 }.encode();
        assert!((1..=Level::CURRENT.0).all(|level| read(&file_of(level)).1.is_ok()));
        let (_, end) = read(&file_of(Level::CURRENT.0 + 1));
        assert!(matches!(end, Err(ReadError::Unreadable(why)) if why.contains("later release")));
    }

    #[test]
    fn any_flipped_bit_before_the_seal_is_damage_at_or_before_its_offset() {
        for bit in 0..8 * (written().len() - BLOCK_HEAD_BYTES) {
            let mut bytes = written();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(matches!(read(&bytes).1, Err(ReadError::Damaged(offset, _)) if offset <= bit as u64 / 8), "{bit}");
        }
    }
}
