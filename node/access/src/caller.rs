//! Who may do what. Every front, and every command inside another, asks here.

use std::sync::Arc;

use ringcache_base::{Error, KeyPositions, Result, excerpt};
use ringcache_proto::v1::ErrorCode;

use crate::{User, UserId};

/// What a command, a call or a route asks of its caller.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Nothing,
    Login,
    /// To read or write these words, as keys, channels or prefixes.
    Read(KeyPositions),
    Write(KeyPositions),
    /// To read these, and write the result under this word.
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
    /// A node, or anyone if there are no users.
    Trusted,
}

impl Caller {
    pub fn name(&self) -> &str {
        if let Self::User(user) = self { &user.name } else { crate::users::DEFAULT }
    }

    /// Whose rights a primary is to apply to what a command does beyond the keys that it names.
    #[inline]
    pub fn id(&self) -> UserId {
        match self {
            Self::Anonymous => UserId(u64::MAX),
            Self::User(user) if !user.rights.is_admin => user.id,
            _ => UserId::default(),
        }
    }

    /// `action` is for the message.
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

    /// For commands that pass over what their caller has no right to.
    #[inline]
    pub fn may(&self, name: &[u8], writes: bool) -> bool {
        match self {
            Self::Anonymous => false,
            Self::User(user) => user.rights.allow(name, writes),
            Self::Trusted => true,
        }
    }

    fn refusal(&self, deed: &str) -> Error {
        match self {
            Self::User(user) => {
                Error::new(ErrorCode::Denied, format!("NOPERM User {} has no permissions to {deed}", user.name))
            }
            _ => Error::NO_LOGIN,
        }
    }
}
