//! A row of the command table.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use ringcache_proto::v1::Value;

use super::{Call, Context, Merge, Reply, Result, Session, Sweep};
use crate::node::Node;

pub(crate) struct Spec {
    /// In lower case. A subcommand's is `parent|child`.
    pub(crate) name: &'static str,
    /// The number of words, the name included. A negative arity is a minimum.
    pub(super) arity: i32,
    pub(crate) flags: Flags,
    pub(crate) keys: KeyPositions,
    pub(crate) handler: Handler,
}

pub(crate) enum Handler {
    /// Runs on the shards of its keys. With a `Merge`, keys of several slots may be run apart.
    Keyed(fn(&mut Call<'_, '_>, &mut dyn Reply) -> Result, Option<Merge>),
    /// Runs on every slot, a range at a time.
    Sweep(fn(&mut Sweep<'_>, &mut dyn Reply) -> Result, Merge),
    /// Runs at once on the node that receives it.
    Local(fn(&mut Context<'_>, &mut dyn Reply) -> Result),
    /// Runs on the node that receives it, and waits for others.
    Waiting(for<'a> fn(&'a Arc<Node>, &'a mut Session, &'a [Bytes]) -> Awaited<'a>),
}

pub(crate) type Awaited<'a> = BoxFuture<'a, Result<Value>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Flags(u8);

impl Flags {
    pub(super) const NONE: Self = Self(0);
    pub(crate) const READ: Self = Self(1);
    pub(crate) const WRITE: Self = Self(1 << 1);
    /// May store as many bytes as its arguments have, so room is made first.
    pub(crate) const GROWS: Self = Self(1 << 2);
    pub(super) const FAST: Self = Self(1 << 3);
    /// Reads or changes the state of a Redis connection, which gRPC does not have.
    pub(crate) const SESSION: Self = Self(1 << 4);
    /// One node's step of another command. Not listed by `COMMAND`.
    pub(super) const INTERNAL: Self = Self(1 << 5);

    pub(super) const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether any of these flags is set.
    #[inline]
    pub(crate) fn has(self, flags: Self) -> bool {
        self.0 & flags.0 != 0
    }
}

/// Which words are keys, as in the reply to `COMMAND`: `last` is negative when counted from the end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct KeyPositions {
    pub(crate) first: usize,
    pub(super) last: isize,
    pub(crate) step: usize,
}

impl KeyPositions {
    pub(super) const NONE: Self = Self { first: 0, last: 0, step: 0 };
    pub(super) const ONE: Self = Self { first: 1, last: 1, step: 1 };
    pub(super) const ALL: Self = Self { first: 1, last: -1, step: 1 };
    pub(super) const PAIRS: Self = Self { first: 1, last: -1, step: 2 };

    /// The indexes of the keys in a command of this many words.
    #[inline]
    pub(crate) fn indexes(self, words: usize) -> impl Iterator<Item = usize> {
        let end = if self.last < 0 { words.saturating_add_signed(self.last) } else { self.last as usize } + 1;
        (self.first..if self.step == 0 { 0 } else { end }).step_by(self.step.max(1))
    }
}

impl Spec {
    #[inline]
    pub(super) fn accepts(&self, words: usize) -> bool {
        let whole_groups = self.keys.step < 2 || (words - self.keys.first).is_multiple_of(self.keys.step);
        whole_groups
            && if self.arity < 0 { words >= self.arity.unsigned_abs() as usize } else { words == self.arity as usize }
    }
}
