//! Lends buffers to the Redis connections that are at work, so that an idle connection holds none.

use std::cell::RefCell;
use std::io;
use std::pin::pin;

use ringcache_net::Stream;
use tokio::io::AsyncReadExt;

pub(super) const READ_BYTES: usize = 16 << 10;
/// A thread keeps at most this much in spare buffers, and none that is larger than `MAX_BUFFER_BYTES`.
const MAX_SPARE_BYTES: usize = 2 << 20;
const MAX_BUFFER_BYTES: usize = 128 << 10;

#[derive(Default)]
struct Spares {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
}

thread_local! {
    static SPARES: RefCell<Spares> = RefCell::default();
}

/// Gives the buffer spare memory, if it has none of its own.
#[inline]
pub(super) fn borrow(buffer: &mut Vec<u8>) {
    if buffer.capacity() == 0 {
        SPARES.with_borrow_mut(|spares| {
            *buffer = spares.buffers.pop().unwrap_or_default();
            spares.bytes -= buffer.capacity();
        });
    }
}

/// Takes the buffer's memory away, if it holds nothing.
#[inline]
pub(super) fn give_back(buffer: &mut Vec<u8>) {
    if buffer.is_empty() && buffer.capacity() > 0 {
        let buffer = std::mem::take(buffer);
        SPARES.with_borrow_mut(|spares| {
            if buffer.capacity() <= MAX_BUFFER_BYTES && spares.bytes + buffer.capacity() <= MAX_SPARE_BYTES {
                spares.bytes += buffer.capacity();
                spares.buffers.push(buffer);
            }
        });
    }
}

/// Appends what has arrived to `input`. While it waits, an empty buffer is given back.
pub(super) fn read<'a>(stream: &'a mut Stream, input: &'a mut Vec<u8>) -> impl Future<Output = io::Result<usize>> + 'a {
    std::future::poll_fn(move |context| {
        borrow(input);
        input.reserve(READ_BYTES);
        let read = pin!(stream.read_buf(input)).poll(context);
        if read.is_pending() {
            give_back(input);
        }
        read
    })
}
