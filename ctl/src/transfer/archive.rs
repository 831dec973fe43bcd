//! A backup file. A stored format; integers are little-endian.
//!
//! ```text
//! file  = "ringcache backup" version:u8 block* end
//! block = length:u32 check:u64 zstd(item*)       the check is xxh3, seeded with the block's offset
//! end   = a block without items
//! item  = db:u8 length:u32 key length:u32 export
//! ```

use std::io::{self, Read, Write};

use bytes::{Buf, BufMut, Bytes};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Item;

const MAGIC: &[u8] = b"ringcache backup";
const VERSION: u8 = 1;
const HEAD_BYTES: u64 = 12;
const BLOCK_BYTES: usize = 1 << 20;
/// A block, and the largest key and value.
const MAX_BLOCK_BYTES: u64 = 2 << 30;

pub(crate) struct Writer<W> {
    out: W,
    offset: u64,
    items: Vec<u8>,
}

impl<W: Write> Writer<W> {
    pub(crate) fn new(mut out: W) -> io::Result<Self> {
        out.write_all(&[MAGIC, &[VERSION]].concat())?;
        Ok(Self { out, offset: MAGIC.len() as u64 + 1, items: Vec::new() })
    }

    pub(crate) fn push(&mut self, item: &Item) -> io::Result<()> {
        self.items.push(item.db);
        for field in [&item.key, &item.export] {
            self.items.put_u32_le(field.len() as u32);
            self.items.extend_from_slice(field);
        }
        if self.items.len() >= BLOCK_BYTES { self.write_block() } else { Ok(()) }
    }

    pub(crate) fn finish(mut self) -> io::Result<W> {
        if !self.items.is_empty() {
            self.write_block()?;
        }
        self.write_block().map(|()| self.out)
    }

    fn write_block(&mut self) -> io::Result<()> {
        let packed = zstd::bulk::compress(&std::mem::take(&mut self.items), 1)?;
        let check = xxh3_64_with_seed(&packed, self.offset);
        self.offset += HEAD_BYTES + packed.len() as u64;
        self.out.write_all(&[&(packed.len() as u32).to_le_bytes()[..], &check.to_le_bytes(), &packed].concat())
    }
}

pub(crate) struct Reader<R> {
    input: R,
    offset: u64,
    items: Bytes,
    is_over: bool,
}

impl<R: Read> Reader<R> {
    pub(crate) fn new(input: R) -> Result<Self, String> {
        let mut reader = Self { input, offset: 0, items: Bytes::new(), is_over: false };
        match reader.read_up_to(MAGIC.len() as u64 + 1)?.strip_prefix(MAGIC) {
            Some([VERSION]) => Ok(reader),
            Some([other]) => Err(format!("it has format {other}, and this release reads {VERSION}")),
            _ => Err("it is not a file from `cachectl backup`".into()),
        }
    }

    /// Fewer only at the end.
    fn read_up_to(&mut self, len: u64) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::new();
        self.offset += self.input.by_ref().take(len).read_to_end(&mut bytes).map_err(|error| error.to_string())? as u64;
        Ok(bytes)
    }

    fn read_block(&mut self) -> Result<Bytes, String> {
        let (offset, head) = (self.offset, self.read_up_to(HEAD_BYTES)?);
        let (damaged, mut head) = (|| format!("it is damaged or cut short at offset {offset}"), &head[..]);
        let (length, check) =
            head.try_get_u32_le().and_then(|it| Ok((it, head.try_get_u64_le()?))).map_err(|_| damaged())?;
        let (packed, mut items) = (self.read_up_to(length.into())?, Vec::new());
        let is_whole = packed.len() == length as usize && xxh3_64_with_seed(&packed, offset) == check;
        let unpack = |_| zstd::Decoder::new(&packed[..])?.take(MAX_BLOCK_BYTES).read_to_end(&mut items);
        is_whole
            .then_some(())
            .ok_or_else(|| io::ErrorKind::InvalidData.into())
            .and_then(unpack)
            .map_err(|_| damaged())?;
        if items.is_empty() && !self.read_up_to(1)?.is_empty() {
            return Err(format!("it goes on past its end, at offset {}", self.offset - 1));
        }
        Ok(items.into())
    }

    fn read_item(&mut self) -> Result<Option<Item>, String> {
        if self.items.is_empty() {
            self.items = self.read_block()?;
        }
        let Ok(db) = self.items.try_get_u8() else { return Ok(None) };
        let mut field = || {
            let len = self.items.try_get_u32_le().ok()? as usize;
            (len <= self.items.len()).then(|| self.items.split_to(len))
        };
        let fields = field().zip(field());
        let (key, export) = fields.ok_or_else(|| format!("it is damaged before offset {}", self.offset))?;
        Ok(Some(Item { db, key, export }))
    }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<Item, String>;

    fn next(&mut self) -> Option<Self::Item> {
        let item = if self.is_over { None } else { self.read_item().transpose() };
        self.is_over = !matches!(item, Some(Ok(_)));
        item
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys_of(bytes: &[u8]) -> Result<Vec<Bytes>, String> {
        Reader::new(bytes)?.map(|item| item.map(|item| item.key)).collect()
    }

    #[test]
    fn a_file_is_read_whole_or_refused() {
        let mut writer = Writer::new(Vec::new()).unwrap();
        for (key, len) in [("large", BLOCK_BYTES), ("", 0), ("small", 9)] {
            writer.push(&Item { db: 15, key: key.into(), export: vec![7; len].into() }).unwrap();
        }
        let bytes = writer.finish().unwrap();
        assert_eq!(keys_of(&bytes).unwrap(), ["large", "", "small"]);
        assert!(keys_of(&[&bytes[..], b"\n"].concat()).is_err());
        for at in 0..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[at] ^= 1 << (at % 8);
            assert!(keys_of(&damaged).is_err() && keys_of(&bytes[..at]).is_err(), "{at}");
        }
    }
}
