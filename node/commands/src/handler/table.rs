//! Finds a command's row. Routing, arity checks, `COMMAND` and the manual all derive from the table.

use hashbrown::HashTable;
use ringcache_base::{Error, Reply, Result, excerpt};
use ringcache_script::CommandNames;

use super::{Context, Flags, Group, Spec, unsupported};

pub struct Table {
    groups: &'static [&'static Group],
    families: HashTable<Family>,
}

/// All the rows that share a first word, such as `CLIENT` and its subcommands.
pub(crate) struct Family {
    pub(crate) name: &'static str,
    /// The row for the first word without a subcommand, if there is one.
    pub(crate) own: Option<&'static Spec>,
    pub(crate) subcommands: Vec<&'static Spec>,
}

impl Table {
    pub(crate) fn new(groups: &'static [&'static Group]) -> Self {
        let rows = || groups.iter().flat_map(|group| group.rows);
        let mut families: HashTable<Family> = HashTable::with_capacity(2 * rows().count());
        for spec in rows() {
            let name = spec.name.split_once('|').map_or(spec.name, |(parent, _)| parent);
            let entry = families.entry(
                hash(name.as_bytes()),
                |family| family.name == name,
                |family| hash(family.name.as_bytes()),
            );
            let family = entry.or_insert(Family { name, own: None, subcommands: Vec::new() }).into_mut();
            if name == spec.name { family.own = Some(spec) } else { family.subcommands.push(spec) }
        }
        Self { groups, families }
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = &'static Spec> {
        self.groups.iter().flat_map(|group| group.rows)
    }

    #[inline]
    pub(crate) fn family(&self, name: &[u8]) -> Option<&Family> {
        self.families.find(hash(name), |family| family.name.as_bytes().eq_ignore_ascii_case(name))
    }

    /// Returns the families that `COMMAND` lists, in the order of the table.
    pub(crate) fn families(&self) -> Vec<&Family> {
        let listed = self.rows().filter(|spec| !spec.flags.contains(Flags::INTERNAL));
        let mut families: Vec<&Family> =
            listed.filter_map(|spec| self.family(spec.name.split('|').next()?.as_bytes())).collect();
        families.dedup_by_key(|family| family.name);
        families
    }

    /// Finds a command's row, and checks the number of its arguments.
    #[inline]
    pub fn resolve(&self, args: &[impl AsRef<[u8]>]) -> Result<&'static Spec> {
        let name = args.first().ok_or(Error::fixed("ERR empty command"))?.as_ref();
        let family =
            self.family(name).ok_or_else(|| unsupported::refusal(name).unwrap_or_else(|| unknown_command(args)))?;
        let spec = match args.get(1) {
            Some(word) if !family.subcommands.is_empty() => subcommand(family, word.as_ref())?,
            _ => family.own.ok_or_else(|| Error::arity(family.name))?,
        };
        if spec.accepts(args.len()) { Ok(spec) } else { Err(Error::arity(spec.name)) }
    }
}

impl CommandNames for Table {
    fn contains(&self, name: &[u8]) -> bool {
        self.family(name).is_some()
    }
}

/// Hashes a command's name. Case is ignored, and so are the bytes beyond the length of the longest name.
#[inline]
fn hash(name: &[u8]) -> u64 {
    let folded = name.iter().take(24).fold(0u64, |hash, &byte| hash.rotate_left(5) ^ u64::from(byte | 0x20));
    folded.wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(26)
}

fn subcommand(family: &Family, word: &[u8]) -> Result<&'static Spec> {
    let own_word = |spec: &Spec| &spec.name[family.name.len() + 1..];
    let found = family.subcommands.iter().find(|spec| own_word(spec).as_bytes().eq_ignore_ascii_case(word));
    found.copied().ok_or_else(|| {
        let word = excerpt(word, 128);
        let parent = family.name.to_uppercase();
        Error::rejected(format!("ERR unknown subcommand '{word}'. Try {parent} HELP."))
    })
}

#[cold]
fn unknown_command(args: &[impl AsRef<[u8]>]) -> Error {
    let mut quoted = String::new();
    for arg in &args[1..] {
        let Some(room @ 1..) = 128usize.checked_sub(quoted.len()) else { break };
        quoted += &format!("'{}' ", excerpt(arg.as_ref(), room));
    }
    let name = excerpt(args[0].as_ref(), 128);
    Error::rejected(format!("ERR unknown command '{name}', with args beginning with: {quoted}"))
}

/// Handles the `HELP` subcommand of any family.
pub(super) fn list_subcommands(context: &mut Context<'_>, table: &Table, reply: &mut dyn Reply) -> Result {
    let all = table.family(context.args[0]).into_iter().flat_map(|family| &family.subcommands);
    let listed = all.filter(|spec| !spec.flags.intersects(Flags::INTERNAL));
    reply.array(listed.clone().count());
    listed.for_each(|spec| reply.status(format!("{} {}", spec.title(), spec.usage).trim_end()));
    Ok(())
}
