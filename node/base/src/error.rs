//! The error with which a command fails, and the errors that several commands share.

use std::borrow::Cow;

use ringcache_proto::size;
use ringcache_proto::v1::{self, ErrorCode, Value};
use ringcache_store::OutOfMemory;

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// A command's failure. Where Redis has the same failure, the message is Redis's, since clients match on it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub code: ErrorCode,
    pub message: Cow<'static, str>,
}

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const NOT_AN_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_A_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const WRONG_TYPE: Self = Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NO_SUCH_DATABASE: Self = Self::fixed("ERR DB index is out of range");
    pub const CROSS_SLOT: Self = Self::fixed(
        "CROSSSLOT Keys in request don't hash to the same slot. Use a whole database, which keeps all its keys together: \
         any from 16 to 255, as in redis://HOST:6379/20. Or give the keys one {tag}, as in {user:1}:name",
    );
    pub const FULL: Self = Self {
        code: ErrorCode::OutOfMemory,
        message: Cow::Borrowed("OOM command not allowed when used memory > 'maxmemory'."),
    };
    pub const NOT_JOINED: Self = Self {
        code: ErrorCode::Unavailable,
        message: Cow::Borrowed("CLUSTERDOWN This node has not joined a cluster yet"),
    };
    pub const UNCONFIRMED: Self = Self {
        code: ErrorCode::OutcomeUnknown,
        message: Cow::Borrowed("UNKNOWN the command ran, but its followers or the disk did not confirm it"),
    };

    pub const REPLY_LOST: Self = Self {
        code: ErrorCode::OutcomeUnknown,
        message: Cow::Borrowed(
            "UNKNOWN the command ran, but its reply was lost on the way, and was too large to have been kept",
        ),
    };
    pub const NO_LOGIN: Self = Self::denied("NOAUTH Authentication required.");
    pub const WRONG_PASSWORD: Self = Self::denied("WRONGPASS invalid username-password pair or user is disabled.");
    pub const WRONG_SECRET: Self =
        Self::denied("WRONGPASS the two nodes do not have the same --cluster-secret-file or --password-file");

    const fn denied(message: &'static str) -> Self {
        Self { code: ErrorCode::Denied, message: Cow::Borrowed(message) }
    }

    pub const fn fixed(message: &'static str) -> Self {
        Self { code: ErrorCode::Rejected, message: Cow::Borrowed(message) }
    }

    pub fn new(code: ErrorCode, message: String) -> Self {
        Self { code, message: message.into() }
    }

    pub fn rejected(message: String) -> Self {
        Self::new(ErrorCode::Rejected, message)
    }

    /// Makes the error for a command that was forwarded, and of which no more is known than this.
    pub fn unknown_outcome(why: &str) -> Self {
        Self::new(
            ErrorCode::OutcomeUnknown,
            format!("UNKNOWN the command may or may not have run: {}", why.trim_start_matches("UNKNOWN ")),
        )
    }

    pub fn too_large(bytes: usize, max_memory: u64) -> Self {
        let (bytes, max) = (size::format(bytes as u64), size::format(max_memory));
        let message = format!("OOM a write of {bytes} is more than half of this node's --max-memory of {max}");
        Self::new(ErrorCode::OutOfMemory, message)
    }

    /// Refuses a command that could read over 4 GiB. A short command can ask for that much work by naming one large
    /// value many times.
    pub fn check_work(sources: usize, bytes_each: usize) -> Result {
        let too_much = Self::fixed("ERR the sources, each counted as the largest, are over the limit of 4 GiB");
        if sources.saturating_mul(bytes_each) as u64 <= 4 << 30 { Ok(()) } else { Err(too_much) }
    }

    pub fn arity(name: &str) -> Self {
        Self::rejected(format!("ERR wrong number of arguments for '{name}' command"))
    }
}

impl From<OutOfMemory> for Error {
    fn from(_: OutOfMemory) -> Self {
        Self::new(ErrorCode::OutOfMemory, "OOM the system has no more memory".into())
    }
}

impl From<Error> for Value {
    fn from(error: Error) -> Self {
        v1::Error { code: error.code.into(), message: error.message.into_owned(), ..Default::default() }.into()
    }
}

/// Returns the start of an argument, for quoting in a message. Control characters become spaces.
pub fn excerpt(arg: &[u8], max_bytes: usize) -> String {
    String::from_utf8_lossy(&arg[..arg.len().min(max_bytes)]).replace(char::is_control, " ")
}
