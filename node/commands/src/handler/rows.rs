//! The constants, constructors and macros with which the table's rows are written.

pub(crate) use super::blocking::Blocking;
pub(crate) use super::spec::Group;
use ringcache_base::KeyPositions;

use super::spec::{KeyedFn, LocalFn, PartsFn, SessionFn, SweepFn, WaitingFn};
use super::table::list_subcommands;
use super::{Flags, Handler, Merge, Spec};

pub(crate) use ringcache_access::Need;

pub(crate) const NONE: Flags = Flags::empty();
pub(crate) const READ: Flags = Flags::READ;
pub(crate) const WRITE: Flags = Flags::WRITE;
pub(crate) const STORE: Flags = WRITE.union(Flags::GROWS);
pub(crate) const FAST: Flags = Flags::FAST;
pub(crate) const FAST_READ: Flags = READ.union(FAST);
pub(crate) const FAST_WRITE: Flags = WRITE.union(FAST);
pub(crate) const FAST_STORE: Flags = STORE.union(FAST);
pub(crate) const QUICK_STORE: Flags = STORE.union(Flags::QUICK);
pub(crate) const WAKES: Flags = Flags::WAKES;
pub(crate) const PUSH: Flags = FAST_STORE.union(WAKES);
pub(crate) const COMBINE: Flags = READ.union(Flags::READS_COPIES);
pub(crate) const SESSION: Flags = Flags::SESSION.union(FAST);
pub(crate) const CLIENT: Flags = SESSION.union(Flags::KEEPS_CACHING);
pub(crate) const INTERNAL: Flags = Flags::INTERNAL;

pub(crate) const KEY: KeyPositions = KeyPositions::range(1, 1);
pub(crate) const TWO_KEYS: KeyPositions = KeyPositions::range(1, 2);
pub(crate) const KEYS: KeyPositions = KeyPositions::range(1, -1);

/// `given!(publish(kind); hub, views)` makes a handler that calls `publish(context, &hub, &views, reply, kind)`, with
/// those [parts](super::Parts) of the node and no others.
macro_rules! given {
    ($handler:ident $(($($arg:expr),+))?; $($part:ident),+) => {
        |context, parts, reply| $handler(context, $(&parts.$part,)+ reply $($(, $arg)+)?)
    };
}
pub(crate) use given;

/// `awaited!(save; storage)` makes a handler that calls the async function `save(request, &storage)`.
macro_rules! awaited {
    ($handler:ident $(; $($part:ident),+)?) => {
        |request, _parts| Box::pin($handler(request $($(, &_parts.$part)+)?))
    };
}
pub(crate) use awaited;

type Text = &'static str;

pub(crate) const fn keyed(
    name: Text,
    arity: i32,
    flags: Flags,
    keys: KeyPositions,
    handler: KeyedFn,
    usage: Text,
) -> Spec {
    // A command that runs other commands needs only read rights here, since each inner command is checked when it runs.
    let need = if flags.intersects(WRITE) && !flags.intersects(Flags::RUNS_COMMANDS) {
        Need::Write(keys)
    } else {
        Need::Read(keys)
    };
    Spec { keys, need, ..Spec::new(name, arity, flags, Handler::Keyed(handler, None), usage) }
}

pub(crate) const fn sweep(name: Text, arity: i32, flags: Flags, handler: SweepFn, merge: Merge, usage: Text) -> Spec {
    Spec::new(name, arity, flags, Handler::Sweep(handler, merge), usage).needs(if flags.intersects(WRITE) {
        Need::WriteAll
    } else {
        Need::ReadAll
    })
}

pub(crate) const fn local(name: Text, arity: i32, flags: Flags, handler: SessionFn, usage: Text) -> Spec {
    Spec::new(name, arity, flags, Handler::Local(LocalFn::Session(handler)), usage)
}

/// Makes the row of a local command that needs parts of the node. Write its handler with [`given!`].
pub(crate) const fn local_with(name: Text, arity: i32, flags: Flags, handler: PartsFn, usage: Text) -> Spec {
    Spec::new(name, arity, flags, Handler::Local(LocalFn::WithParts(handler)), usage)
}

/// Makes the row of a command that may wait. Write its handler with [`awaited!`].
pub(crate) const fn waiting(name: Text, arity: i32, flags: Flags, handler: WaitingFn, usage: Text) -> Spec {
    Spec::new(name, arity, flags, Handler::Waiting(handler), usage)
}

/// Makes the row of a `HELP` subcommand, which lists the subcommands of its family.
pub(crate) const fn help(name: Text) -> Spec {
    local_with(name, 2, NONE, given!(list_subcommands; table), "")
}
