//! What travels on a link: frames one way, acknowledgements the other. Peer formats; every number is a little-endian
//! `u64` unless said otherwise.

use bytes::{Buf, BufMut, Bytes};
use ringcache_base::clock::Millis;
use ringcache_store::Malformed;
use smallvec::SmallVec;

/// A frame carries at most this much of the stream. Larger records span frames, so a lease never waits behind one.
pub(super) const MAX_PAYLOAD_BYTES: usize = 256 << 10;
/// Bounds an encoded frame or acknowledgement.
pub const MAX_FRAME_BYTES: usize = MAX_PAYLOAD_BYTES + 1024;

/// A piece of the stream, or with no payload a request for a lease.
#[derive(Clone, Debug)]
pub struct Frame {
    pub header: FrameHeader,
    pub payload: SmallVec<[Bytes; 4]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameHeader {
    /// Where in the stream the payload starts.
    pub(super) offset: u64,
    /// The sender no longer has the stream before here, so a receiver that is further back must skip.
    pub(super) base: u64,
    /// Up to here the stream holds whole commands. The receiver applies no more, so a failover never splits one.
    pub(super) whole: u64,
    /// By the sender's clock. A lease counts from here.
    pub(super) sent_at: Millis,
    pub(super) lease_ms: Millis,
    /// The sender has stopped serving whatever this version of the map takes from it.
    pub(super) version: u64,
    /// And its followers have everything that it wrote before this version.
    pub(super) released: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acknowledgement {
    /// The receiver has the stream up to here.
    pub(super) offset: u64,
    /// By the sender's clock. Zero if no lease is granted.
    pub(super) lease_until: Millis,
    /// The receiver's running total of the shares that it wants evicted.
    pub(super) shed: u64,
    /// The receiver is over its memory limit and cannot evict. One byte.
    pub(super) full: bool,
    /// Slots (`u16`) whose records it did not apply, each with the offset that it had then reached.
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
    /// Leaves the payload in `bytes`.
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
        out.push(self.full.into());
        for &(slot, offset) in &self.refused {
            out.put_u16_le(slot);
            out.put_u64_le(offset);
        }
        out
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self, Malformed> {
        let (offset, lease_until, shed) = (bytes.try_get_u64_le()?, bytes.try_get_u64_le()?, bytes.try_get_u64_le()?);
        let mut ack = Self { offset, lease_until, shed, full: bytes.try_get_u8()? != 0, refused: Vec::new() };
        while !bytes.is_empty() {
            ack.refused.push((bytes.try_get_u16_le()?, bytes.try_get_u64_le()?));
        }
        Ok(ack)
    }
}
