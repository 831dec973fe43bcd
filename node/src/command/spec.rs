//! A row of the command table.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use ringcache_base::{Reply, Result};
use ringcache_proto::v1::Value;

use super::{Call, Context, KeyPositions, Merge, Session, Sweep};
use crate::access::Need;
use crate::node::Node;
use crate::observe::Cue;

pub(crate) struct Spec {
    /// In lower case. A subcommand's is `parent|child`.
    pub(crate) name: &'static str,
    /// The number of words, the name included. A negative arity is a minimum.
    pub(super) arity: i32,
    pub(crate) flags: Flags,
    pub(crate) keys: KeyPositions,
    pub(crate) need: Need,
    pub(crate) handler: Handler,
    /// The arguments, as the manual shows them.
    pub(super) usage: &'static str,
    /// What keyspace notifications call its changes.
    pub(crate) event: &'static str,
    /// If its reply is null, it waits for this on one of its keys, and runs again.
    pub(crate) blocks_for: Option<Cue>,
    /// The word that usually names an element, which is worth loading early.
    pub(crate) element_at: Option<u8>,
}

/// The rows of one heading in the manual. They live beside their handlers.
pub(super) struct Group {
    #[cfg_attr(not(test), expect(dead_code, reason = "a test writes the manual"))]
    pub(super) title: &'static str,
    pub(super) rows: &'static [Spec],
}

pub(crate) enum Handler {
    /// Runs on the shards of its keys. With a `Merge`, keys of several slots may be run apart.
    Keyed(KeyedFn, Option<Merge>),
    /// Runs on every slot, a range at a time.
    Sweep(SweepFn, Merge),
    /// Runs at once on the node that receives it.
    Local(LocalFn),
    /// Runs on the node that receives it, and waits for others.
    Waiting(WaitingFn),
}

pub(super) type KeyedFn = fn(&mut Call<'_, '_>, &mut dyn Reply) -> Result;
pub(super) type SweepFn = fn(&mut Sweep<'_>, &mut dyn Reply) -> Result;
pub(crate) type LocalFn = fn(&mut Context<'_>, &mut dyn Reply) -> Result;
pub(super) type WaitingFn = for<'a> fn(&'a Arc<Node>, &'a mut Session, &'a [Bytes]) -> Awaited<'a>;
pub(crate) type Awaited<'a> = BoxFuture<'a, Result<Value>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Flags(u16);

impl Flags {
    pub(super) const NONE: Self = Self(0);
    pub(crate) const READ: Self = Self(1);
    pub(crate) const WRITE: Self = Self(1 << 1);
    /// May store as many bytes as its arguments have, so room is made first.
    pub(crate) const GROWS: Self = Self(1 << 2);
    pub(crate) const FAST: Self = Self(1 << 3);
    /// Reads or changes the state of a Redis connection, which gRPC does not have.
    pub(crate) const SESSION: Self = Self(1 << 4);
    /// One node's step of another command. Not listed by `COMMAND`.
    pub(crate) const INTERNAL: Self = Self(1 << 5);
    /// May use keys that it does not name: those of its slot, or in a cluster of one node, any.
    pub(crate) const ROAMS: Self = Self(1 << 6);
    /// Runs other commands, each of which checks for room by itself.
    pub(crate) const NESTS: Self = Self(1 << 7);
    /// Names or carries a script, which this node may have to fetch or learn first.
    pub(crate) const BY_SHA: Self = Self(1 << 8);
    pub(super) const NO_SCRIPT: Self = Self(1 << 9);
    /// Runs at once even after `MULTI`.
    pub(crate) const UNQUEUED: Self = Self(1 << 10);
    pub(crate) const NO_TRANSACTION: Self = Self(1 << 11);
    /// Waits for the followers, whatever was asked for.
    pub(crate) const SYNC: Self = Self(1 << 12);
    /// As fast as the others, although Redis does not list it so.
    pub(crate) const QUICK: Self = Self(1 << 13);
    /// Takes as long as its caller asks, or as a disk needs.
    pub(super) const PATIENT: Self = Self(1 << 14);
    /// An operator's tool, whose keys are left out of the hot keys and the figures of reuse.
    pub(super) const UNSEEN: Self = Self(1 << 15);

    pub(crate) const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether any of these flags is set.
    #[inline]
    pub(crate) const fn has(self, flags: Self) -> bool {
        self.0 & flags.0 != 0
    }
}

impl Spec {
    pub(super) const fn new(
        name: &'static str,
        arity: i32,
        flags: Flags,
        handler: Handler,
        usage: &'static str,
    ) -> Self {
        Self {
            name,
            arity,
            flags,
            keys: KeyPositions::NONE,
            need: Need::Login,
            handler,
            usage,
            event: name,
            blocks_for: None,
            element_at: None,
        }
    }

    /// Lets the keys of different slots be run apart.
    pub(super) const fn split(self, merge: Merge) -> Self {
        let Handler::Keyed(handler, _) = self.handler else { panic!("only keys can be split") };
        Self { handler: Handler::Keyed(handler, Some(merge)), ..self }
    }

    /// For a command that does its own routing, and names keys only so that clients can.
    pub(super) const fn with_keys(self, keys: KeyPositions) -> Self {
        Self { keys, need: Need::Read(keys), ..self }
    }

    /// Only this word is a key that it writes.
    pub(super) const fn stores_at(self, word: usize) -> Self {
        Self { need: Need::Derive(self.keys, word), ..self }
    }

    pub(super) const fn needs(self, need: Need) -> Self {
        Self { need, ..self }
    }

    pub(super) const fn event(self, event: &'static str) -> Self {
        Self { event, ..self }
    }

    pub(super) const fn element_at(self, word: u8) -> Self {
        Self { element_at: Some(word), ..self }
    }

    pub(super) const fn blocks_for(self, cue: Cue) -> Self {
        Self { blocks_for: Some(cue), ..self }
    }

    /// Whether the time that it takes says nothing about the node.
    pub(crate) fn may_wait(&self) -> bool {
        self.blocks_for.is_some() || self.flags.has(Flags::PATIENT)
    }

    /// The name as people write it.
    pub(crate) fn title(&self) -> String {
        self.name.replace('|', " ").to_uppercase()
    }

    #[inline]
    pub(super) fn accepts(&self, words: usize) -> bool {
        let is_enough = words >= self.arity.unsigned_abs() as usize;
        is_enough && (self.arity < 0 || words == self.arity as usize)
    }
}
