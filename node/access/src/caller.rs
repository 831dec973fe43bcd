//! Checks a caller's rights. Every front uses these checks, as does every command that runs inside another.

use std::sync::Arc;

use ringcache_base::{Error, KeyPositions, Result, excerpt};
use ringcache_proto::v1::ErrorCode;

use crate::{User, UserId};

/// Names the right that a command, a gRPC call or an HTTP route requires of its caller.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Nothing,
    Login,
    /// `Read` and `Write` need that right for the arguments at these positions, which are keys, channels or prefixes.
    Read(KeyPositions),
    Write(KeyPositions),
    /// The caller must be able to read the arguments at these positions, and to write the destination, which is at this
    /// index.
    Derive(KeyPositions, usize),
    ReadAll,
    WriteAll,
    Admin,
    Node,
}

#[derive(Clone)]
pub enum Caller {
    Anonymous,
    User(Arc<User>),
    /// The caller is another node, or anyone at all if no users are configured.
    Trusted,
}

impl Caller {
    pub fn name(&self) -> &str {
        if let Self::User(user) = self { &user.name } else { crate::users::DEFAULT }
    }

    /// Returns the id that travels with a command. The primary applies that user's rights to whatever the command does
    /// beyond the keys that it names.
    #[inline]
    pub fn id(&self) -> UserId {
        match self {
            Self::Anonymous => UserId(u64::MAX),
            Self::User(user) if !user.rights.is_admin => user.id,
            _ => UserId::default(),
        }
    }

    /// Checks that the caller has the right that is needed. `action` appears only in the error message.
    pub fn check(&self, need: Need, action: &str, args: &[impl AsRef<[u8]>]) -> Result {
        let user = match (self, need) {
            (Self::Trusted, _) | (_, Need::Nothing) => return Ok(()),
            (Self::Anonymous, _) => return Err(Error::NO_LOGIN),
            (Self::User(user), _) => user,
        };
        let lacked = match need {
            Need::Read(words) | Need::Write(words) | Need::Derive(words, _) => {
                let writes = |index: usize| need == Need::Write(words) || need == Need::Derive(words, index);
                return words.indexes(args).try_for_each(|index| self.check_name(args[index].as_ref(), writes(index)));
            }
            Need::ReadAll if !user.rights.allow(b"", false) => "the right to read every key",
            Need::WriteAll if !user.rights.allow(b"", true) => "the right to write every key",
            Need::Admin if !user.rights.is_admin => "the admin right",
            Need::Node => "the cluster's secret",
            _ => return Ok(()),
        };
        Err(self.refusal(&format!("run '{action}', which needs {lacked}")))
    }

    pub fn check_name(&self, name: &[u8], writes: bool) -> Result {
        let verb = if writes { "write" } else { "read" };
        if self.may(name, writes) { Ok(()) } else { Err(self.refusal(&format!("{verb} '{}'", excerpt(name, 128)))) }
    }

    /// Returns whether the caller may read or write this name. It serves commands that skip forbidden names instead of
    /// failing.
    #[inline]
    pub fn may(&self, name: &[u8], writes: bool) -> bool {
        match self {
            Self::Anonymous => false,
            Self::User(user) => user.rights.allow(name, writes),
            Self::Trusted => true,
        }
    }

    fn refusal(&self, action: &str) -> Error {
        match self {
            Self::User(user) => {
                Error::new(ErrorCode::Denied, format!("NOPERM User {} has no permissions to {action}", user.name))
            }
            _ => Error::NO_LOGIN,
        }
    }
}
