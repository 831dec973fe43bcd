//! Appends blocks to a file.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

use super::format::{HEAD_BYTES, HEADER_BYTES, Head, Header, INDEX_LANE, SEAL_LANE};
use super::index::Indexer;
use crate::space::Space;

pub(crate) struct Writer {
    file: File,
    header: Header,
    indexer: Indexer,
    pub(crate) len: u64,
    synced_len: u64,
    /// The writer leaves extra room on the disk, so that a snapshot that does not fit fails before the log does.
    pub(crate) leaves_room_for_log: bool,
}

impl Writer {
    /// Creates a file that only its owner may read, and writes its header.
    pub(crate) fn create(path: &Path, header: Header) -> io::Result<Self> {
        let mut file = File::options().mode(0o600).write(true).create(true).truncate(true).open(path)?;
        file.write_all(&header.encode())?;
        let len = HEADER_BYTES as u64;
        Ok(Self { file, header, indexer: Indexer::new(), len, synced_len: 0, leaves_room_for_log: false })
    }

    pub(crate) fn append(&mut self, lane: u32, records: &[u8]) -> io::Result<()> {
        if Space::of_file(&self.file)?.usable_bytes(self.leaves_room_for_log) < records.len() as i64 {
            return Err(rustix::io::Errno::NOSPC.into());
        }
        if !self.header.has_indexes() {
            return self.write(&[(lane, records)]);
        }
        let index = self.indexer.index_after(self.len + HEAD_BYTES as u64, records);
        self.write(&[(lane, records), (INDEX_LANE, &index)])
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

    /// Ends the file. The seal is written twice, because only a later index can show that damage has touched no record.
    pub(crate) fn seal(&mut self) -> io::Result<()> {
        let index = self.indexer.last_index();
        let seals: &[(u32, &[u8])] =
            if self.header.has_indexes() { &[(SEAL_LANE, &index), (SEAL_LANE, &index)] } else { &[(SEAL_LANE, &[])] };
        self.write(seals).and_then(|()| self.sync())
    }

    fn write(&mut self, blocks: &[(u32, &[u8])]) -> io::Result<()> {
        let mut output = BufWriter::new(&self.file);
        for &(lane, records) in blocks {
            let length = u32::try_from(records.len()).map_err(|_| io::Error::other("a block is over 4 GiB"))?;
            let head = Head { length, lane, records_check: xxh3_64(records) };
            output.write_all(&self.header.encode_head(head, self.len))?;
            output.write_all(records)?;
            self.len += (HEAD_BYTES + records.len()) as u64;
        }
        output.flush()
    }
}
