use ringcache_proto::v1::{self, ErrorCode};

/// The result of a call to the cache.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. [`may_have_run`](Self::may_have_run) tells whether a write could still have taken effect.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A seed is not of the form `HOST:PORT`, or there were no seeds.
    #[error("{0}")]
    InvalidAddress(String),
    /// The command refused its arguments or the key's value. Holds the node's message.
    #[error("{0}")]
    Rejected(String),
    /// The key holds another type than the command works on. Holds the node's message.
    #[error("{0}")]
    WrongType(String),
    /// The password is wrong or missing, or the user lacks the right. Holds the node's message.
    #[error("{0}")]
    Denied(String),
    /// The write does not fit in the node's memory.
    #[error("{0}")]
    OutOfMemory(String),
    /// No node could run the command before the deadline, or its slot has too few copies. Holds the last obstacle.
    #[error("the cache is unavailable: {0}")]
    Unavailable(String),
    /// The command was sent, and the deadline passed without a reply.
    #[error("no reply before the deadline")]
    Timeout,
    /// The write was sent, but its node or connection failed, or only some of its keys were written.
    #[error("the write may or may not have taken effect: {0}")]
    OutcomeUnknown(String),
    /// A script failed, or returned an error. What it had written by then stays. Holds the node's message.
    #[error("{0}")]
    Script(String),
    /// A value cannot be serialised, or what is stored cannot be decrypted or does not fit the type asked for.
    #[error("{0}")]
    Encoding(String),
    /// The reply was not of the type that the command returns.
    #[error("unexpected reply: {0}")]
    UnexpectedReply(String),
}

impl Error {
    /// False if the command certainly changed nothing, so that even an increment can be sent again.
    pub fn may_have_run(&self) -> bool {
        matches!(self, Self::Timeout | Self::OutcomeUnknown(_) | Self::Script(_) | Self::UnexpectedReply(_))
    }

    /// A refusal may come from any command of a script, and so does not mean that nothing changed.
    pub(crate) fn in_script(self) -> Self {
        match self {
            Self::Rejected(message) | Self::WrongType(message) | Self::OutOfMemory(message) => Self::Script(message),
            other => other,
        }
    }

    pub(crate) fn from_wire(error: v1::Error) -> Self {
        match ErrorCode::try_from(error.code) {
            Ok(ErrorCode::Rejected) if error.message.starts_with("WRONGTYPE") => Self::WrongType(error.message),
            Ok(ErrorCode::Rejected) => Self::Rejected(error.message),
            Ok(ErrorCode::Denied) => Self::Denied(error.message),
            Ok(ErrorCode::OutOfMemory) => Self::OutOfMemory(error.message),
            Ok(ErrorCode::Moved | ErrorCode::Unavailable | ErrorCode::TooFewCopies) => Self::Unavailable(error.message),
            // A code from a later release promises nothing.
            _ => Self::OutcomeUnknown(error.message),
        }
    }
}
