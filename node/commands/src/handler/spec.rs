//! A row of the command table.

use futures_util::future::BoxFuture;
use ringcache_access::{Caller, Login, Need};
use ringcache_base::limits::Limits;
use ringcache_base::{Error, KeyPositions, Reply, Result};
use ringcache_cluster::{Layout, Level, Settings};

use ringcache_proto::v1::Value;

use super::{Blocking, Call, Context, Flags, Merge, Parts, Request, Sweep, Wait};
use crate::args::Words;

const QUICK_WORDS: usize = 16;
const QUICK_BYTES: usize = 64 << 10;

pub struct Spec {
    /// The name is in lower case. A subcommand's name has the form `parent|child`.
    pub name: &'static str,
    /// The number of words, the name included. A negative arity is a minimum.
    pub(crate) arity: i32,
    pub flags: Flags,
    pub keys: KeyPositions,
    pub need: Need,
    pub handler: Handler,
    /// The command is refused until the cluster has reached this level.
    pub(super) level: Level,
    /// The arguments, as the manual shows them.
    pub(crate) usage: &'static str,
    /// The event name that keyspace notifications use for the command's changes.
    pub(crate) event: &'static str,
    /// If a blocking command's reply is null, the command waits for a condition on one of its keys, and then runs again.
    pub blocking: Option<Blocking>,
    /// The index of the word that usually names an element, so that the element can be prefetched.
    pub element_at: Option<u8>,
    /// A command that walks the keyspace by itself, such as `SCAN`, uses this handler inside a script or transaction
    /// that already holds every slot of the database.
    pub(crate) with_every_shard: Option<SweepFn>,
    /// Finds the login among the arguments, so that a front can run the slow password check before the command.
    pub(crate) login: Option<LoginFn>,
    /// For a command that names a script by its SHA-1, this is the command that takes the text instead.
    pub(crate) with_script_text: Option<&'static str>,
    /// Finds the database of the command's last key, if an option names one.
    pub(super) destination_database: Option<DatabaseFn>,
}

/// The rows of one heading in the manual. They live beside their handlers.
pub(crate) struct Group {
    #[cfg_attr(not(test), expect(dead_code, reason = "a test writes the manual"))]
    pub(crate) title: &'static str,
    pub(crate) rows: &'static [Spec],
}

pub enum Handler {
    /// Runs on the shards of its keys. With a `Merge`, the command may be split into one part for each slot.
    Keyed(KeyedFn, Option<Merge>),
    /// Runs on every slot, a range at a time.
    Sweep(SweepFn, Merge),
    /// Runs at once on the node that receives it.
    Local(LocalFn),
    /// Runs on the node that receives it, and may wait for other nodes or for the disk.
    Waiting(WaitingFn),
}

pub(crate) type KeyedFn = fn(&mut Call<'_, '_>, &mut dyn Reply) -> Result;
pub(crate) type SweepFn = fn(&mut Sweep<'_>, &mut dyn Reply) -> Result;
pub(crate) type WaitingFn = for<'a> fn(Request<'a>, &'a Parts) -> BoxFuture<'a, Result<Value>>;
pub(crate) type LoginFn = for<'a> fn(&[&'a [u8]]) -> Option<Login<'a>>;
pub(crate) type DatabaseFn = fn(&[&[u8]]) -> Option<u8>;
pub(crate) type SessionFn = fn(&mut Context<'_>, &mut dyn Reply) -> Result;
pub(crate) type PartsFn = fn(&mut Context<'_>, &Parts, &mut dyn Reply) -> Result;

#[derive(Clone, Copy)]
pub enum LocalFn {
    /// The handler needs only the command and its connection.
    Session(SessionFn),
    /// The row picks out the parts of the node that the handler needs.
    WithParts(PartsFn),
}

impl LocalFn {
    pub(crate) fn call(self, context: &mut Context<'_>, parts: &Parts, reply: &mut dyn Reply) -> Result {
        match self {
            Self::Session(handler) => handler(context, reply),
            Self::WithParts(handler) => handler(context, parts, reply),
        }
    }
}

impl Spec {
    pub(crate) const fn new(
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
            level: Level::FIRST,
            usage,
            event: name,
            blocking: None,
            element_at: None,
            with_every_shard: None,
            login: None,
            with_script_text: None,
            destination_database: None,
        }
    }

    pub(crate) const fn and(self, flags: Flags) -> Self {
        Self { flags: self.flags.union(flags), ..self }
    }

    /// Lets the command be split into one part for each slot, and says how to merge the parts' results.
    pub(crate) const fn split(self, merge: Merge) -> Self {
        let Handler::Keyed(handler, _) = self.handler else { panic!("only keys can be split") };
        Self { handler: Handler::Keyed(handler, Some(merge)), ..self }
    }

    /// Declares keys for a command that does its own routing. They are declared only so that clients can route by them.
    pub(crate) const fn with_keys(self, keys: KeyPositions) -> Self {
        Self { keys, need: Need::Read(keys), ..self }
    }

    /// Declares that the command writes only the key at this index, and reads its other keys. What it stores may wake others.
    pub(crate) const fn stores_at(self, word: usize) -> Self {
        Self { need: Need::Derive(self.keys, word), ..self }.and(Flags::READS_COPIES.union(Flags::WAKES))
    }

    /// Sets the feature level that the command needs. Use it when a node below that level would not understand a change
    /// that the command makes, or a request that it sends to a peer.
    pub(crate) const fn since(self, level: Level) -> Self {
        Self { level, ..self }
    }

    pub(crate) const fn needs(self, need: Need) -> Self {
        Self { need, ..self }
    }

    pub(crate) const fn event(self, event: &'static str) -> Self {
        Self { event, ..self }
    }

    pub(crate) const fn element_at(self, word: u8) -> Self {
        Self { element_at: Some(word), ..self }
    }

    pub(crate) const fn blocks(self, blocking: Blocking) -> Self {
        Self { blocking: Some(blocking), ..self }
    }

    pub(crate) const fn with_every_shard(self, handler: SweepFn) -> Self {
        Self { with_every_shard: Some(handler), ..self }
    }

    pub(crate) const fn logs_in_with(self, find: LoginFn) -> Self {
        Self { login: Some(find), ..self }
    }

    pub(crate) const fn with_script_text(self, name: &'static str) -> Self {
        Self { with_script_text: Some(name), ..self }
    }

    pub(crate) const fn destination_database(self, find: DatabaseFn) -> Self {
        Self { destination_database: Some(find), ..self }
    }

    /// Returns the database and the index of each key that the command names. `db` is the selected database.
    pub fn keys_in(&self, args: &[&[u8]], db: u8) -> impl Iterator<Item = (u8, usize)> + Clone {
        let destination = self.destination_database.and_then(|find| find(args)).map(|db| (db, self.keys.last as usize));
        self.keys.indexes(args).map(move |index| destination.filter(|&(_, at)| at == index).unwrap_or((db, index)))
    }

    /// Returns the database in which the command stores, when `db` is selected.
    #[inline]
    pub(crate) fn written_database(&self, args: &[&[u8]], db: u8) -> u8 {
        self.destination_database.and_then(|find| find(args)).unwrap_or(db)
    }

    /// Returns the slot of each key that the command names.
    pub fn slots(&self, args: &[&[u8]], db: u8, layout: &Layout) -> impl Iterator<Item = u16> {
        self.keys_in(args, db).map(|(db, index)| layout.slot_of(db, args[index]))
    }

    /// Refuses a caller who has no right to run the command with these arguments.
    #[inline]
    pub fn authorize(&self, caller: &Caller, args: &[impl AsRef<[u8]>]) -> Result {
        if matches!(caller, Caller::Trusted) {
            return Ok(());
        }
        caller.check(if self.flags.contains(Flags::INTERNAL) { Need::Node } else { self.need }, self.name, args)
    }

    /// Refuses a command that some node of the cluster may not understand yet.
    #[inline]
    pub fn check_level(&self, settings: &Settings) -> Result {
        settings.level.require(self.level, || self.title()).map_err(|why| Error::rejected(format!("ERR {why}")))
    }

    /// Refuses to write a key that is too long. A key that was stored under a higher limit can still be read and
    /// deleted.
    #[inline]
    pub fn check_keys(&self, args: &[&[u8]], limits: Limits) -> Result {
        let is_long = |word: &[u8]| word.len() > limits.key_bytes;
        let is_refused = args.iter().any(|arg| is_long(arg))
            && self.flags.contains(Flags::WRITE)
            && !self.flags.contains(Flags::ONLY_DELETES)
            && self.keys.indexes(args).any(|index| is_long(args[index]));
        if is_refused { Err(Error::key_too_large(limits)) } else { Ok(()) }
    }

    /// Returns the credentials with which the command will log in, if it has any.
    pub fn login<'a>(&self, args: &[&'a [u8]]) -> Option<Login<'a>> {
        self.login?(args)
    }

    /// Whether the command, with these arguments, normally takes no more than microseconds.
    #[inline]
    pub fn is_quick(&self, args: &[impl AsRef<[u8]>]) -> bool {
        self.flags.intersects(Flags::FAST | Flags::QUICK)
            && args.len() <= QUICK_WORDS
            && args.iter().all(|arg| arg.as_ref().len() <= QUICK_BYTES)
    }

    /// Says how the command waits if there is nothing for it. The result is `None` if, with these arguments, it does not.
    #[inline]
    pub fn wait(&self, args: &[impl AsRef<[u8]>]) -> Option<Wait> {
        (self.blocking.as_ref()?.wait)(&args.iter().map(AsRef::as_ref).collect::<Words<'_>>())
    }

    /// Returns the index of the key that the command writes, if it only reads the others.
    pub fn destination(&self) -> Option<usize> {
        if let Need::Derive(_, word) = self.need { Some(word) } else { None }
    }

    /// Whether the command may wait by design, so that its duration says nothing about the node's speed.
    pub fn may_wait(&self, args: &[impl AsRef<[u8]>]) -> bool {
        self.wait(args).is_some() || self.flags.intersects(Flags::MAY_TAKE_LONG)
    }

    /// Returns the name as people write it, such as `CLIENT LIST`.
    pub fn title(&self) -> String {
        self.name.replace('|', " ").to_uppercase()
    }

    #[inline]
    pub(crate) fn accepts(&self, words: usize) -> bool {
        let is_enough = words >= self.arity.unsigned_abs() as usize;
        is_enough && (self.arity < 0 || words == self.arity as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_of_a_later_level_says_to_finish_the_upgrade() {
        let spec = Spec::new("novel", 1, Flags::empty(), Handler::Keyed(|_, _| Ok(()), None), "").since(Level(2));
        let mut settings = Settings::default();
        let message = spec.check_level(&settings).unwrap_err().message;
        assert_eq!(
            message,
            "ERR NOVEL needs feature level 2, and the cluster is at 1: finish the upgrade of every node"
        );
        settings.level = Level(2);
        assert!(spec.check_level(&settings).is_ok());
    }
}
