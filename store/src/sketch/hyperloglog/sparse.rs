//! HyperLogLog's sparse encoding, as runs of registers that hold the same rank. Each field stores its number minus one.
//!
//! ```text
//!  00llllll            up to 64 empty registers
//!  01llllll llllllll   up to 16,384 empty registers
//!  1rrrrrll            up to 4 registers of a rank up to 32
//! ```

use smallvec::SmallVec;

use super::{Error, HEADER_BYTES, Histogram, REGISTERS, Registers};

/// A value that would grow past 3,000 bytes turns dense, as by Redis's default.
const MAX_BYTES: usize = 3000 - HEADER_BYTES;
const MAX_RANK: u8 = 32;
const MAX_RANKED_LEN: usize = 4;
const MAX_SHORT_LEN: usize = 64;

/// The error for a change that the sparse encoding cannot hold.
pub(super) struct NeedsDense;

#[derive(Clone, Copy)]
pub(super) struct Run {
    rank: u8,
    len: usize,
}

impl Run {
    /// Returns the run that these bytes start with, and the bytes after it.
    #[inline]
    fn read(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (rank, len, rest) = match *bytes {
            [code @ 0x80..=0xff, ref rest @ ..] => ((code >> 2 & 0x1f) + 1, usize::from(code & 3), rest),
            [code @ 0..0x40, ref rest @ ..] => (0, usize::from(code), rest),
            [high, low, ref rest @ ..] => (0, usize::from(u16::from_be_bytes([high & 0x3f, low])), rest),
            _ => return None,
        };
        Some((Self { rank, len: len + 1 }, rest))
    }

    fn write(self, bytes: &mut impl Extend<u8>) {
        match (self.rank, self.len) {
            (0, len @ ..=MAX_SHORT_LEN) => bytes.extend([(len - 1) as u8]),
            (0, len) => bytes.extend((0x4000 | (len - 1) as u16).to_be_bytes()),
            (rank, len) => bytes.extend([0x80 | (rank - 1) << 2 | (len - 1) as u8]),
        }
    }
}

/// Visits each run with the index of its first register, and checks that they cover the registers exactly.
#[inline]
pub(super) fn for_each_run(mut body: &[u8], mut visit: impl FnMut(usize, Run)) -> Result<(), Error> {
    let mut first = 0;
    while let Some((run, rest)) = Run::read(body).filter(|(run, _)| first + run.len <= REGISTERS) {
        visit(first, run);
        first += run.len;
        body = rest;
    }
    if first == REGISTERS && body.is_empty() { Ok(()) } else { Err(Error::Corrupt) }
}

pub(super) fn histogram(body: &[u8]) -> Result<Histogram, Error> {
    let mut histogram = [0; _];
    for_each_run(body, |_, run| histogram[usize::from(run.rank)] += run.len as u32)?;
    Ok(histogram)
}

pub(super) fn merge_into(body: &[u8], registers: &mut Registers) -> Result<(), Error> {
    for_each_run(body, |first, Run { rank, len }| {
        if rank > 0 {
            registers[first..][..len].iter_mut().for_each(|register| *register = rank.max(*register));
        }
    })
}

/// Encodes the registers, or returns `None` if they need the dense encoding.
pub(super) fn encode(registers: &Registers) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    for equal in registers.chunk_by(|left, right| left == right) {
        let rank = Some(equal[0]).filter(|&rank| rank <= MAX_RANK)?;
        for piece in equal.chunks(if rank == 0 { REGISTERS } else { MAX_RANKED_LEN }) {
            Run { rank, len: piece.len() }.write(&mut body);
        }
    }
    (body.len() <= MAX_BYTES).then_some(body)
}

/// Raises a register of a well-formed body to at least this rank. After an error, the body is unchanged.
pub(super) fn raise(body: &mut Vec<u8>, index: usize, rank: u8) -> Result<(), NeedsDense> {
    let (mut previous_at, mut at, mut first) = (0, 0, 0);
    let (run, end) = loop {
        let (run, rest) = Run::read(&body[at..]).expect("the runs cover every register");
        let end = body.len() - rest.len();
        if index < first + run.len {
            break (run, end);
        }
        previous_at = at;
        at = end;
        first += run.len;
    };
    if run.rank >= rank {
        return Ok(());
    }
    if rank > MAX_RANK {
        return Err(NeedsDense);
    }
    let (before, after) = (Run { len: index - first, ..run }, Run { len: first + run.len - index - 1, ..run });
    let mut pieces: SmallVec<[u8; 8]> = SmallVec::new();
    [before, Run { rank, len: 1 }, after].iter().filter(|run| run.len > 0).for_each(|run| run.write(&mut pieces));
    if pieces.len() > end - at && body.len() + pieces.len() - (end - at) > MAX_BYTES {
        return Err(NeedsDense);
    }
    body.splice(at..end, pieces);
    join_runs(body, previous_at);
    Ok(())
}

/// Joins neighbours of the same rank, from the run before a split to the second after its three pieces.
fn join_runs(body: &mut Vec<u8>, mut at: usize) {
    for _ in 0..5 {
        let Some((run, rest)) = Run::read(&body[at..]) else { return };
        match Run::read(rest) {
            Some((next, _)) if run.rank > 0 && next.rank == run.rank && run.len + next.len <= MAX_RANKED_LEN => {
                body[at] += next.len as u8;
                body.remove(at + 1);
            }
            _ => at = body.len() - rest.len(),
        }
    }
}
