//! Encodes what travels on a link: frames one way, and acknowledgements the other. Both are peer formats. Every number
//! is a little-endian `u64` unless its comment says otherwise.

use bytes::{Buf, BufMut, Bytes};
use ringcache_base::clock::Millis;
use ringcache_store::Malformed;
use smallvec::SmallVec;

/// A frame carries at most this much of the stream. Larger records span frames, so a lease never waits behind one.
pub(super) const MAX_PAYLOAD_BYTES: usize = 256 << 10;
/// No encoded frame or acknowledgement may be larger than this.
pub const MAX_FRAME_BYTES: usize = MAX_PAYLOAD_BYTES + 1024;

/// Carries a piece of the stream and asks for a lease. A frame without a payload only asks for the lease.
#[derive(Clone, Debug)]
pub struct Frame {
    pub header: FrameHeader,
    pub payload: SmallVec<[Bytes; 4]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameHeader {
    /// The payload starts at this offset in the stream.
    pub(super) offset: u64,
    /// The sender no longer has the stream before here, so a receiver that is further back must skip.
    pub(super) base: u64,
    /// Up to here the stream holds whole commands. The receiver applies no more, so a failover never splits one.
    pub(super) whole: u64,
    /// The frame was sent at this time, by the sender's clock. A lease counts from this time.
    pub(super) sent_at: Millis,
    pub(super) lease_ms: Millis,
    /// The sender has stopped serving whatever this version of the map takes from it.
    pub(super) version: u64,
    /// The sender's followers have everything that it wrote before this version of the map.
    pub(super) released: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acknowledgement {
    /// The receiver has the stream up to here.
    pub(super) offset: u64,
    /// The lease ends at this time, by the clock of the frame's sender. Zero means that no lease is granted.
    pub(super) lease_until: Millis,
    /// This is the receiver's running total of the shares that it wants evicted.
    pub(super) shed: u64,
    /// The receiver is over its memory limit and cannot evict. This is the lowest bit of one byte.
    pub(super) full: bool,
    /// The receiver has reached its `no-evict-quota`. This is the second bit of that byte, from feature level 2.
    pub(super) over_quota: bool,
    /// The receiver did not apply records of these slots (`u16`). Each comes with the offset that the receiver had then
    /// reached.
    pub(super) refused: Vec<(u16, u64)>,
}

impl Frame {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(size_of::<FrameHeader>() + self.payload.iter().map(Bytes::len).sum::<usize>());
        let FrameHeader { offset, base, whole, sent_at, lease_ms, version, released } = self.header;
        [offset, base, whole, sent_at, lease_ms, version, released]
            .into_iter()
            .for_each(|number| out.put_u64_le(number));
        self.payload.iter().for_each(|piece| out.extend_from_slice(piece));
        out
    }
}

impl FrameHeader {
    /// Takes the header off the front of `bytes`, which leaves the payload.
    pub fn decode(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        let mut next = || bytes.try_get_u64_le();
        Ok(Self {
            offset: next()?,
            base: next()?,
            whole: next()?,
            sent_at: next()?,
            lease_ms: next()?,
            version: next()?,
            released: next()?,
        })
    }
}

impl Acknowledgement {
    pub fn encode(&self) -> Vec<u8> {
        let mut out: Vec<u8> = Vec::with_capacity(32);
        [self.offset, self.lease_until, self.shed].into_iter().for_each(|number| out.put_u64_le(number));
        out.push(u8::from(self.full) | u8::from(self.over_quota) << 1);
        for &(slot, offset) in &self.refused {
            out.put_u16_le(slot);
            out.put_u64_le(offset);
        }
        out
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self, Malformed> {
        let (offset, lease_until, shed) = (bytes.try_get_u64_le()?, bytes.try_get_u64_le()?, bytes.try_get_u64_le()?);
        let flags = bytes.try_get_u8()?;
        let mut ack =
            Self { offset, lease_until, shed, full: flags & 1 != 0, over_quota: flags & 2 != 0, refused: Vec::new() };
        while !bytes.is_empty() {
            ack.refused.push((bytes.try_get_u16_le()?, bytes.try_get_u64_le()?));
        }
        Ok(ack)
    }
}
