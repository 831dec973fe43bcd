//! The bounds on one request, and the errors that name them.

use ringcache_proto::size;
use ringcache_store::MAX_VALUE_BYTES;

use crate::{Error, Result};

/// The most arguments of one command.
pub const MAX_ARGS: usize = 1 << 21;
/// No reply to one command may be larger than this, whatever memory clients may have.
const MAX_REPLY_BYTES: usize = 512 << 20;
/// The largest request that the settings may allow.
pub const MAX_REQUEST_BYTES: usize = 1 << 30;
/// The highest `max-nesting` that the settings may allow. A forwarded reply must pass protobuf decoders, which allow
/// 100 levels and use two for each level of the reply.
const MAX_NESTING: usize = 45;

/// The limits on one request. They are cluster-wide, so that a primary accepts whatever another node has accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub key_bytes: usize,
    /// The largest value. Every other argument has this limit too.
    pub value_bytes: usize,
    pub request_bytes: usize,
    /// How deeply a script's result may be nested.
    pub nesting: usize,
    /// The steps that a glob pattern may take on one name, beyond a few for each of its bytes.
    pub pattern_cost: usize,
}

impl Limits {
    pub const DEFAULT: Self = Self {
        key_bytes: 16 << 20,
        value_bytes: 64 << 20,
        request_bytes: 128 << 20,
        nesting: 32,
        pattern_cost: 256 << 10,
    };

    /// Returns the size of the largest gRPC message, which holds a request and the smaller ones batched with it. The
    /// size never falls below its default, because clients rely on the default.
    pub fn message_bytes(self) -> usize {
        self.request_bytes.max(Self::DEFAULT.request_bytes) + (16 << 20)
    }

    pub fn entries(self) -> [(&'static str, String); 5] {
        [
            ("max-key-size", exact_size(self.key_bytes as u64)),
            ("max-value-size", exact_size(self.value_bytes as u64)),
            ("max-request-size", exact_size(self.request_bytes as u64)),
            ("max-nesting", self.nesting.to_string()),
            ("max-pattern-cost", self.pattern_cost.to_string()),
        ]
    }

    /// Sets a limit from its text. Returns `None` if no limit has this name.
    pub fn set(&mut self, name: &str, value: &str) -> Option<Result<(), String>> {
        let (field, min, max) = match name {
            "max-key-size" => (&mut self.key_bytes, 64, MAX_VALUE_BYTES),
            "max-value-size" => (&mut self.value_bytes, 1 << 10, MAX_VALUE_BYTES),
            "max-request-size" => (&mut self.request_bytes, 64 << 10, MAX_REQUEST_BYTES),
            "max-nesting" => (&mut self.nesting, 1, MAX_NESTING),
            "max-pattern-cost" => (&mut self.pattern_cost, 1, 1 << 30),
            _ => return None,
        };
        let (number, expected) = if name.ends_with("size") {
            (size::parse(value).ok(), format!("size from {} to {}", exact_size(min as u64), exact_size(max as u64)))
        } else {
            (value.parse().ok(), format!("number from {min} to {max}"))
        };
        let Some(number) = number.map(|number| number as usize).filter(|number| (min..=max).contains(number)) else {
            return Some(Err(format!("expected a {expected}")));
        };
        *field = number;
        Some(Ok(()))
    }
}

/// The size of the largest reply that a node builds for one command.
#[derive(Clone, Copy, Debug)]
pub struct ReplyLimit(usize);

impl ReplyLimit {
    /// Returns the limit for a node whose clients may together hold this much memory.
    pub fn within(client_memory_bytes: usize) -> Self {
        Self(client_memory_bytes.min(MAX_REPLY_BYTES))
    }

    #[inline]
    pub fn check(self, bytes: usize) -> Result {
        if bytes <= self.0 { Ok(()) } else { Err(self.refusal()) }
    }

    #[cold]
    fn refusal(self) -> Error {
        let setting = if self.0 < MAX_REPLY_BYTES { " (--max-client-memory)" } else { "" };
        Error::rejected(format!("ERR the reply would be over the limit of {}{setting}", size::format(self.0 as u64)))
    }
}

/// Formats a size in the largest unit, up to GiB, that divides it exactly.
pub fn exact_size(bytes: u64) -> String {
    let shift = (bytes.trailing_zeros() / 10).min(3);
    format!("{}{}", bytes >> (10 * shift), ["", "KiB", "MiB", "GiB"][shift as usize])
}

impl Error {
    fn over(what: &str, bytes: usize, setting: &str) -> Self {
        Self::rejected(format!("ERR {what} is over the limit of {} ({setting})", size::format(bytes as u64)))
    }

    pub fn key_too_large(limits: Limits) -> Self {
        Self::over("a key", limits.key_bytes, "max-key-size")
    }

    pub fn value_too_large(limits: Limits) -> Self {
        Self::over("a key or value", limits.value_bytes, "max-value-size")
    }

    pub fn request_too_large(limits: Limits) -> Self {
        Self::over("the request", limits.request_bytes, "max-request-size")
    }

    pub fn transaction_too_large(limits: Limits) -> Self {
        Self::over("the transaction", limits.request_bytes, "max-request-size")
    }
}

/// Checks a command's words against the limits on values and requests, and returns their total size in bytes.
#[inline]
pub fn check_sizes(args: &[impl AsRef<[u8]>], limits: Limits) -> Result<usize> {
    let lengths = args.iter().map(|arg| arg.as_ref().len());
    match lengths.fold((0, 0), |(longest, all), len| (len.max(longest), all + len)) {
        (longest, _) if longest > limits.value_bytes => Err(Error::value_too_large(limits)),
        (_, all) if all > limits.request_bytes => Err(Error::request_too_large(limits)),
        (_, all) => Ok(all),
    }
}
