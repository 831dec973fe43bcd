//! Writes replies in the Redis protocol's wire format.

use ringcache_base::double::DoubleText;
use ringcache_base::{Protocol, Reply};
use ringcache_proto::v1::ErrorCode;

/// Encodes replies, in RESP2 or RESP3.
#[derive(Default)]
pub(super) struct Writer {
    pub(super) bytes: Vec<u8>,
    protocol: Protocol,
}

impl Writer {
    #[inline]
    fn number(&mut self, kind: u8, number: impl itoa::Integer) {
        self.bytes.push(kind);
        self.bytes.extend(itoa::Buffer::new().format(number).bytes());
        self.bytes.extend_from_slice(b"\r\n");
    }

    /// Writes a one-line reply. Line breaks become spaces, since one would end the reply early and make the rest look
    /// like another reply.
    #[inline]
    fn line(&mut self, kind: u8, text: &str) {
        self.bytes.push(kind);
        self.bytes.extend(text.bytes().map(|byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.bytes.extend_from_slice(b"\r\n");
    }

    fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }
}

impl Reply for Writer {
    fn null(&mut self) {
        if self.is_resp3() { self.bytes.extend_from_slice(b"_\r\n") } else { self.bytes.extend_from_slice(b"$-1\r\n") }
    }

    fn null_array(&mut self) {
        if self.is_resp3() { self.null() } else { self.bytes.extend_from_slice(b"*-1\r\n") }
    }

    fn double(&mut self, double: f64) {
        let text = DoubleText::new(double);
        if self.is_resp3() { self.line(b',', text.as_str()) } else { self.data(text.as_str().as_bytes()) }
    }

    fn boolean(&mut self, boolean: bool) {
        if self.is_resp3() { self.line(b'#', if boolean { "t" } else { "f" }) } else { self.integer(boolean.into()) }
    }

    fn big_number(&mut self, digits: &str) {
        if self.is_resp3() { self.line(b'(', digits) } else { self.data(digits.as_bytes()) }
    }

    fn pairs(&mut self, pairs: usize) {
        self.array(if self.is_resp3() { pairs } else { 2 * pairs });
    }

    fn listed_map(&mut self, pairs: usize) {
        if self.is_resp3() { self.map(pairs) } else { self.array(pairs) }
    }

    fn listed_pair(&mut self) {
        if !self.is_resp3() {
            self.array(2);
        }
    }

    fn pair(&mut self) {
        if self.is_resp3() {
            self.array(2);
        }
    }

    fn data(&mut self, data: &[u8]) {
        self.bytes.reserve(data.len() + 16);
        self.number(b'$', data.len());
        self.bytes.extend_from_slice(data);
        self.bytes.extend_from_slice(b"\r\n");
    }

    fn integer(&mut self, integer: i64) {
        self.number(b':', integer);
    }

    fn status(&mut self, status: &str) {
        self.line(b'+', status);
    }

    fn text(&mut self, text: &str) {
        if !self.is_resp3() {
            return self.data(text.as_bytes());
        }
        self.number(b'=', text.len() + 4);
        self.bytes.extend(["txt:", text, "\r\n"].iter().flat_map(|piece| piece.bytes()));
    }

    fn array(&mut self, len: usize) {
        self.number(b'*', len);
    }

    fn set(&mut self, len: usize) {
        self.number(if self.is_resp3() { b'~' } else { b'*' }, len);
    }

    fn map(&mut self, pairs: usize) {
        if self.is_resp3() { self.number(b'%', pairs) } else { self.number(b'*', 2 * pairs) }
    }

    fn error(&mut self, _: ErrorCode, message: &str) {
        self.line(b'-', message);
    }

    fn out_of_band(&mut self, len: usize) {
        self.number(if self.is_resp3() { b'>' } else { b'*' }, len);
    }

    fn switch_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }
}
