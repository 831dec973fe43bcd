use std::process::ExitCode;

use ringcache_client::Error as ClientError;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a command did not succeed. Messages hold users' text as it is, and are escaped when printed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The command ran, and the answer is no: a missing key or a failed check.
    #[error("{0}")]
    Failed(String),
    /// A bad argument or input file.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Unreachable(String),
    #[error("refused: {0}")]
    Refused(String),
}

impl Error {
    /// From a node's refusal of a login or a right.
    pub(crate) fn denied(message: &str) -> Self {
        let advice =
            if message.starts_with("NOPERM") { "log in as another --user" } else { "check --password-file and --user" };
        Self::Refused(format!("{}; {advice}", message.trim_end_matches('.')))
    }

    pub(crate) fn exit_code(&self) -> ExitCode {
        ExitCode::from(match self {
            Self::Failed(_) => 1,
            Self::Usage(_) => 2,
            Self::Unreachable(_) | Self::Refused(_) => 3,
        })
    }
}

impl From<ClientError> for Error {
    fn from(error: ClientError) -> Self {
        match error {
            ClientError::InvalidAddress(message) => Self::Usage(message),
            ClientError::Rejected(_) | ClientError::WrongType(_) | ClientError::OutOfMemory(_) => {
                Self::Refused(error.to_string())
            }
            ClientError::Denied(message) => Self::denied(&message),
            ClientError::Script(message) => Self::Refused(message),
            ClientError::UnexpectedReply(_) => Self::Refused(format!("{error}; use the node's release of cachectl")),
            ClientError::Timeout => {
                Self::Unreachable(format!("{error}, so a write may still take effect; see `cachectl status`"))
            }
            _ => Self::Unreachable(format!("{error}; see `cachectl status`")),
        }
    }
}

/// `Ok` if a check held, and otherwise its failure.
pub(crate) fn check(held: bool, message: impl FnOnce() -> String) -> Result<()> {
    if held { Ok(()) } else { Err(Error::Failed(message())) }
}
