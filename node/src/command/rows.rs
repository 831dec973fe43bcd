//! The words in which rows are written.

pub(super) use super::spec::Group;
use super::spec::{KeyedFn, LocalFn, SweepFn, WaitingFn};
use super::{Flags, Handler, KeyPositions, Merge, Spec};

pub(super) use crate::access::Need;

pub(super) const NONE: Flags = Flags::NONE;
pub(super) const READ: Flags = Flags::READ;
pub(super) const WRITE: Flags = Flags::WRITE;
pub(super) const STORE: Flags = WRITE.and(Flags::GROWS);
pub(super) const FAST: Flags = Flags::FAST;
pub(super) const FAST_READ: Flags = READ.and(FAST);
pub(super) const FAST_WRITE: Flags = WRITE.and(FAST);
pub(super) const FAST_STORE: Flags = STORE.and(FAST);
pub(super) const QUICK_STORE: Flags = STORE.and(Flags::QUICK);
pub(super) const SESSION: Flags = Flags::SESSION.and(FAST);
pub(super) const INTERNAL: Flags = Flags::INTERNAL;

pub(super) const KEY: KeyPositions = KeyPositions::range(1, 1);
pub(super) const TWO_KEYS: KeyPositions = KeyPositions::range(1, 2);
pub(super) const KEYS: KeyPositions = KeyPositions::range(1, -1);

type Text = &'static str;

pub(super) const fn keyed(
    name: Text,
    arity: i32,
    flags: Flags,
    keys: KeyPositions,
    handler: KeyedFn,
    usage: Text,
) -> Spec {
    // What a script does to its keys is checked when it does it.
    let need = if flags.has(WRITE) && !flags.has(Flags::NESTS) { Need::Write(keys) } else { Need::Read(keys) };
    Spec { keys, need, ..Spec::new(name, arity, flags, Handler::Keyed(handler, None), usage) }
}

pub(super) const fn sweep(name: Text, arity: i32, flags: Flags, handler: SweepFn, merge: Merge, usage: Text) -> Spec {
    Spec::new(name, arity, flags, Handler::Sweep(handler, merge), usage).needs(if flags.has(WRITE) {
        Need::WriteAll
    } else {
        Need::ReadAll
    })
}

pub(super) const fn local(name: Text, arity: i32, flags: Flags, handler: LocalFn, usage: Text) -> Spec {
    Spec::new(name, arity, flags, Handler::Local(handler), usage)
}

pub(super) const fn waiting(name: Text, arity: i32, flags: Flags, handler: WaitingFn, usage: Text) -> Spec {
    Spec::new(name, arity, flags, Handler::Waiting(handler), usage)
}

/// The subcommand that lists its siblings.
pub(super) const fn help(name: Text) -> Spec {
    local(name, 2, NONE, super::server::introspection::list_subcommands, "")
}
