//! Who may do what. Every front, and every command inside another, asks here.

use std::sync::Arc;

use ringcache_base::{Error, Result, excerpt};
use ringcache_proto::v1::ErrorCode;

use super::{User, UserId};
use crate::command::{Flags, KeyPositions, Spec};
use crate::pubsub::{Kind, Topic};

/// A client gets only its own invalidations there.
const INVALIDATIONS: &[u8] = b"__redis__:invalidate";

/// Prefixes, of keys and channels alike. To write is also to read, since many writes answer with the value.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Rights {
    pub(super) read: Vec<String>,
    pub(super) write: Vec<String>,
    pub(super) is_admin: bool,
}

/// What a command, a call or a route asks of its caller.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Need {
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
pub(crate) enum Caller {
    Anonymous,
    User(Arc<User>),
    /// A node, or anyone if there are no users.
    Trusted,
}

impl Rights {
    fn allow(&self, name: &[u8], writes: bool) -> bool {
        let mut prefixes = self.write.iter().chain(self.read.iter().filter(|_| !writes));
        self.is_admin || prefixes.any(|prefix| name.starts_with(prefix.as_bytes()))
    }
}

impl Caller {
    pub(crate) fn name(&self) -> &str {
        if let Self::User(user) = self { &user.name } else { super::users::DEFAULT }
    }

    /// Whose rights a primary is to apply to what a command does beyond the keys that it names.
    #[inline]
    pub(crate) fn id(&self) -> UserId {
        match self {
            Self::Anonymous => UserId(u64::MAX),
            Self::User(user) if !user.rights.is_admin => user.id,
            _ => UserId::default(),
        }
    }

    #[inline]
    pub(crate) fn authorize(&self, spec: &Spec, args: &[impl AsRef<[u8]>]) -> Result {
        if matches!(self, Self::Trusted) {
            return Ok(());
        }
        self.check(if spec.flags.has(Flags::INTERNAL) { Need::Node } else { spec.need }, spec.name, args)
    }

    /// `action` is for the message.
    pub(crate) fn check(&self, need: Need, action: &str, args: &[impl AsRef<[u8]>]) -> Result {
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

    pub(crate) fn check_name(&self, name: &[u8], writes: bool) -> Result {
        let verb = if writes { "write" } else { "read" };
        if self.may(name, writes) { Ok(()) } else { Err(self.refusal(&format!("{verb} '{}'", excerpt(name, 128)))) }
    }

    /// A pattern counts as the prefix that comes before its first special character.
    pub(crate) fn check_topics(&self, topics: &[Topic]) -> Result {
        topics.iter().try_for_each(|topic| match topic.kind {
            Kind::Channel if topic.name == INVALIDATIONS => Ok(()),
            Kind::Commands => self.check(Need::Admin, "monitor", &[""; 0]),
            Kind::Pattern => {
                self.check_name(topic.name.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default(), false)
            }
            _ => self.check_name(&topic.name, false),
        })
    }

    /// For commands that pass over what their caller has no right to.
    #[inline]
    pub(crate) fn may(&self, name: &[u8], writes: bool) -> bool {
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
