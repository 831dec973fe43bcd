//! `COMMAND`: the table, in the shape that cluster clients route by.

use ringcache_base::{Error, KeyPositions, Movable, Reply, Result};

use crate::handler::rows::*;
use crate::handler::{Context, Family, Flags, Spec, Table};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Server", rows: &[
    local_with("command", -1, NONE, given!(command; table), ""),
    local_with("command|count", 2, NONE, given!(count; table), ""),
    local_with("command|list", 2, NONE, given!(list; table), ""),
    local_with("command|info", -2, NONE, given!(info; table), "[name...]"),
    local_with("command|getkeys", -3, NONE, given!(get_keys; table), "command [argument...]"),
    local_with("command|usage", 2, NONE, given!(usage; table), ""),
    help("command|help"),
] };

/// `COMMAND INFO` takes at most this many names. A name may be repeated, so the reply would otherwise have no bound.
const MAX_NAMES: usize = 1024;

fn command(_: &mut Context<'_>, table: &Table, reply: &mut dyn Reply) -> Result {
    let families = table.families();
    reply.array(families.len());
    families.into_iter().for_each(|family| describe_family(family, reply));
    Ok(())
}

fn count(_: &mut Context<'_>, table: &Table, reply: &mut dyn Reply) -> Result {
    reply.integer(table.families().len() as i64);
    Ok(())
}

fn list(_: &mut Context<'_>, table: &Table, reply: &mut dyn Reply) -> Result {
    let names = |family: &Family| -> Vec<&str> {
        [family.name].into_iter().chain(family.subcommands.iter().map(|spec| spec.name)).collect()
    };
    let names: Vec<&str> = table.families().into_iter().flat_map(names).collect();
    reply.array(names.len());
    names.into_iter().for_each(|name| reply.string(name));
    Ok(())
}

/// Replies with each command's arguments, as the manual shows them.
fn usage(_: &mut Context<'_>, table: &Table, reply: &mut dyn Reply) -> Result {
    let rows = table
        .families()
        .into_iter()
        .flat_map(|family| family.own.into_iter().chain(family.subcommands.iter().copied()));
    let rows: Vec<&Spec> = rows.filter(|spec| !spec.flags.intersects(Flags::INTERNAL)).collect();
    reply.map(rows.len());
    rows.into_iter().flat_map(|spec| [spec.name, spec.usage]).for_each(|text| reply.string(text));
    Ok(())
}

fn info(context: &mut Context<'_>, table: &Table, reply: &mut dyn Reply) -> Result {
    let names = &context.args[2..];
    match names.len() {
        0 => return command(context, table, reply),
        1..=MAX_NAMES => reply.array(names.len()),
        _ => return Err(Error::rejected(format!("ERR COMMAND INFO takes at most {MAX_NAMES} names"))),
    }
    for name in names {
        match table.family(name) {
            Some(family) => describe_family(family, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

fn get_keys(context: &mut Context<'_>, table: &Table, reply: &mut dyn Reply) -> Result {
    let args = &context.args[2..];
    table.family(args[0]).ok_or(Error::fixed("ERR Invalid command specified"))?;
    let spec =
        table.resolve(args).map_err(|_| Error::fixed("ERR Invalid number of arguments specified for command"))?;
    if spec.keys == KeyPositions::NONE {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    reply.array(spec.keys.indexes(args).count());
    spec.keys.indexes(args).for_each(|index| reply.data(args[index]));
    Ok(())
}

fn describe_family(family: &Family, reply: &mut dyn Reply) {
    describe(family.name, family.own, reply);
    reply.array(family.subcommands.len());
    for spec in &family.subcommands {
        describe(spec.name, Some(spec), reply);
        reply.array(0);
    }
}

/// Writes the first nine of an entry's ten items. The last is its subcommands.
fn describe(name: &str, spec: Option<&Spec>, reply: &mut dyn Reply) {
    let (arity, flags, keys) =
        spec.map_or((-2, Flags::empty(), KeyPositions::NONE), |spec| (spec.arity, spec.flags, spec.keys));
    let names = |reply: &mut dyn Reply, table: &[(Flags, &'static str)], more: &[(bool, &'static str)]| {
        let all = table.iter().map(|&(flag, name)| (flags.intersects(flag), name)).chain(more.iter().copied());
        let set = all.filter(|&(is_set, _)| is_set);
        reply.set(set.clone().count());
        set.for_each(|(_, name)| reply.status(name));
    };
    let blocks = spec.is_some_and(|spec| spec.blocking.is_some());
    reply.array(10);
    reply.string(name);
    reply.integer(arity.into());
    names(
        reply,
        &[(Flags::WRITE, "write"), (Flags::READ, "readonly"), (Flags::GROWS, "denyoom"), (Flags::FAST, "fast")],
        &[(blocks, "blocking"), (keys.movable.is_some(), "movablekeys")],
    );
    [keys.first as i64, keys.last as i64, keys.step as i64].into_iter().for_each(|number| reply.integer(number));
    names(
        reply,
        &[(Flags::WRITE, "@write"), (Flags::READ, "@read"), (Flags::FAST, "@fast"), (Flags::SESSION, "@connection")],
        &[(blocks, "@blocking")],
    );
    reply.set(0);
    describe_keys(keys, flags, reply);
}

/// How to find some of a command's keys: the method's name, and its numbers.
type Method<'a> = (&'a str, &'a [(&'a str, isize)]);

/// A search by keyword also names its keyword. This is the only one by which keys are found.
const KEYWORD: [&str; 2] = ["keyword", "STREAMS"];

/// Writes the positions of the keys again, in the form of Redis 7's key specifications.
fn describe_keys(keys: KeyPositions, flags: Flags, reply: &mut dyn Reply) {
    reply.set(usize::from(keys.first > 0) + usize::from(keys.movable.is_some()));
    let mut specify = |begin: Method<'_>, find: Method<'_>| {
        reply.map(3);
        reply.string("flags");
        reply.set(1);
        reply.status(if flags.intersects(Flags::WRITE) { "RW" } else { "RO" });
        for (step, (kind, fields)) in [("begin_search", begin), ("find_keys", find)] {
            reply.string(step);
            reply.map(2);
            ["type", kind, "spec"].iter().for_each(|word| reply.string(word));
            let keyword = if kind == KEYWORD[0] { &KEYWORD[..] } else { &[] };
            reply.map(keyword.len() / 2 + fields.len());
            keyword.iter().for_each(|word| reply.string(word));
            for &(field, number) in fields {
                reply.string(field);
                reply.integer(number as i64);
            }
        }
    };
    if keys.first > 0 {
        let (first, step) = (keys.first as isize, keys.step as isize);
        let last = if keys.last < 0 { keys.last } else { keys.last - first };
        specify(("index", &[("index", first)]), ("range", &[("lastkey", last), ("keystep", step), ("limit", 0)]));
    }
    match keys.movable {
        Some(Movable::CountedAt(at)) => {
            specify(
                ("index", &[("index", at as isize)]),
                ("keynum", &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]),
            );
        }
        Some(Movable::AfterStreams(from)) => specify(
            ("keyword", &[("startfrom", from as isize)]),
            ("range", &[("lastkey", -1), ("keystep", 1), ("limit", 2)]),
        ),
        Some(Movable::Stored) => specify(("unknown", &[]), ("unknown", &[])),
        None => {}
    }
}
