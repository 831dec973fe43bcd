//! Reads the blocks of a file, and finds its way past those that are damaged.

use std::collections::BTreeMap;
use std::io::{self, BufReader, Read, Seek, SeekFrom};

use xxhash_rust::xxh3::xxh3_64;

use super::format::{HEAD_BYTES, HEADER_BYTES, Head, Header, INDEX_LANE, SEAL_LANE};
use super::index::{Index, REPEAT_DISTANCE_BYTES, Segment};

/// The search for a block reads this much at a time.
const WINDOW_BYTES: u64 = 4 << 10;

#[derive(Debug)]
pub(crate) enum ReadError {
    /// Nothing in the file can be relied on, for a reason that was found at this offset.
    Invalid(u64, String),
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

pub(crate) enum Next {
    Block(Block),
    /// The block at the reader's offset is cut short, or fails a checksum.
    BadBlock,
    End,
}

/// Says what a bad block has cost.
pub(crate) enum Damage {
    /// Nothing was written after the block, so it may be a write that was cut short.
    Tail,
    /// The records that the reader has passed over are these, in order. Some may be intact.
    Within(Vec<Segment>),
    /// The reader has passed over records of unknown slots.
    Unknown,
}

pub(crate) struct Reader<R> {
    input: BufReader<R>,
    pub(crate) header: Header,
    pub(crate) offset: u64,
    /// The records that have been read or passed over end here.
    records_end: u64,
    len: u64,
    pub(crate) is_sealed: bool,
}

/// What has been found after a bad block.
#[derive(Default)]
struct Survey {
    first_head_at: Option<u64>,
    /// Something other than an index was written after the bad block.
    has_later_write: bool,
    /// The first sound index ends at the first offset, and says that the records before it end at the second.
    first_index: Option<(u64, u64)>,
    /// These segments are filed under the end of the segment before.
    segments: BTreeMap<u64, Segment>,
}

impl<R: Read + Seek> Reader<R> {
    pub(crate) fn new(mut input: R) -> Result<Self, ReadError> {
        let len = input.seek(SeekFrom::End(0))?;
        let mut bytes = [0; HEADER_BYTES];
        input.rewind()?;
        if len >= HEADER_BYTES as u64 {
            input.read_exact(&mut bytes)?;
        }
        let header =
            Header::decode(bytes).ok_or(ReadError::Invalid(0, "its header does not match its checksum".into()))?;
        let header = header.map_err(ReadError::Unreadable)?;
        let offset = HEADER_BYTES as u64;
        Ok(Self { input: BufReader::new(input), header, offset, records_end: offset, len, is_sealed: false })
    }

    /// Returns the next block of records.
    pub(crate) fn next(&mut self) -> io::Result<Next> {
        while self.offset < self.len && !self.is_sealed {
            let offset = self.offset;
            let Some((lane, records)) = self.read_block(offset)? else { return Ok(Next::BadBlock) };
            self.offset += (HEAD_BYTES + records.len()) as u64;
            self.is_sealed = lane == SEAL_LANE;
            if lane < INDEX_LANE {
                self.records_end = self.offset;
                return Ok(Next::Block(Block { offset, lane, records }));
            }
        }
        Ok(Next::End)
    }

    /// Moves on from a bad block to where reading can go on. If `may_be_torn`, the file was the last to be written.
    pub(crate) fn pass_damage(&mut self, may_be_torn: bool) -> io::Result<Damage> {
        let mut survey = self.survey()?;
        let Some(first_head_at) = survey.first_head_at.filter(|_| survey.has_later_write || !may_be_torn) else {
            self.offset = self.len;
            return Ok(Damage::Tail);
        };
        let Some((index_end, records_end)) = survey.first_index else {
            self.move_to(first_head_at)?;
            return Ok(Damage::Unknown);
        };
        let mut reached = std::mem::replace(&mut self.records_end, records_end);
        let mut segments: Vec<Segment> = Vec::new();
        while let Some(segment) = survey.segments.remove(&reached).filter(|_| reached < records_end) {
            reached = segment.bytes.end;
            segments.push(segment);
        }
        self.move_to(index_end)?;
        Ok(if reached == records_end { Damage::Within(segments) } else { Damage::Unknown })
    }

    /// Returns the records of a segment, or `None` if they are damaged.
    pub(crate) fn read_segment(&mut self, segment: &Segment) -> io::Result<Option<Vec<u8>>> {
        let mut records: Vec<u8> = Vec::new();
        self.input.seek(SeekFrom::Start(segment.bytes.start))?;
        self.input.by_ref().take(segment.bytes.end - segment.bytes.start).read_to_end(&mut records)?;
        self.move_to(self.offset)?;
        Ok(segment.matches(&records).then_some(records))
    }

    fn move_to(&mut self, offset: u64) -> io::Result<()> {
        self.offset = self.input.seek(SeekFrom::Start(offset))?;
        Ok(())
    }

    /// Reads the indexes after a bad block, as far as any can list what lies between it and the first of them.
    fn survey(&mut self) -> io::Result<Survey> {
        let (mut survey, mut from) = (Survey::default(), self.offset + 1);
        while let Some((offset, head)) = self.find_head(from)? {
            from = offset + HEAD_BYTES as u64 + u64::from(head.length);
            survey.first_head_at.get_or_insert(offset);
            survey.has_later_write |= head.lane != INDEX_LANE;
            if !self.header.has_indexes() {
                break;
            }
            self.input.seek(SeekFrom::Start(offset))?;
            let block = if head.lane >= INDEX_LANE { self.read_block(offset)? } else { None };
            let Some(index) = block.and_then(|(_, bytes)| Index::decode(&bytes).ok()) else { continue };
            // A seal is read again as one, so that the reader knows that the file is whole.
            let resume_at = if head.lane == SEAL_LANE { offset } else { from };
            let (first_end, _) = *survey.first_index.get_or_insert((resume_at, index.records_end));
            survey.segments.extend(index.segments.into_iter().map(|segment| (segment.previous_end, segment)));
            if offset > first_end + REPEAT_DISTANCE_BYTES {
                break;
            }
        }
        Ok(survey)
    }

    /// Returns the first sound head from this offset on, with its offset.
    fn find_head(&mut self, mut start: u64) -> io::Result<Option<(u64, Head)>> {
        let mut window: Vec<u8> = Vec::new();
        self.input.seek(SeekFrom::Start(start))?;
        while self.input.by_ref().take(WINDOW_BYTES).read_to_end(&mut window)? > 0 {
            let mut places = window.windows(HEAD_BYTES).zip(start..);
            if let Some(found) =
                places.find_map(|(bytes, offset)| Some((offset, self.header.decode_head(bytes, offset)?)))
            {
                return Ok(Some(found));
            }
            start += window.drain(..window.len().saturating_sub(HEAD_BYTES - 1)).len() as u64;
        }
        Ok(None)
    }

    /// Reads the lane and the records of the block at which the input stands. Returns `None` if the block is bad.
    fn read_block(&mut self, offset: u64) -> io::Result<Option<(u32, Vec<u8>)>> {
        let Some(room) = self.len.checked_sub(offset + HEAD_BYTES as u64) else { return Ok(None) };
        let mut bytes = [0; HEAD_BYTES];
        self.input.read_exact(&mut bytes)?;
        let head = self.header.decode_head(&bytes, offset).filter(|head| u64::from(head.length) <= room);
        let Some(head) = head else { return Ok(None) };
        let mut records = vec![0; head.length as usize];
        self.input.read_exact(&mut records)?;
        Ok((xxh3_64(&records) == head.records_check).then_some((head.lane, records)))
    }
}
