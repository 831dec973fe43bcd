//! `COMMAND`: the table, in the shape that cluster clients route by.

use super::spec::KeyPositions;
use super::table::{Family, families, family};
use super::{Context, Error, Flags, Reply, Result, Spec, resolve};

/// Bounds the reply, since a name may be repeated.
const MAX_NAMES: usize = 1024;

pub(super) fn command(_: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    let families = families();
    reply.array(families.len());
    families.into_iter().for_each(|family| describe_family(family, reply));
    Ok(())
}

pub(super) fn count(_: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    reply.integer(families().len() as i64);
    Ok(())
}

pub(super) fn list(_: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    let names =
        |family: &'static Family| [family.name].into_iter().chain(family.subcommands.iter().map(|spec| spec.name));
    let names: Vec<&str> = families().into_iter().flat_map(names).collect();
    reply.array(names.len());
    names.into_iter().for_each(|name| reply.string(name));
    Ok(())
}

pub(super) fn info(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    let names = &context.args[2..];
    match names.len() {
        0 => return command(context, reply),
        1..=MAX_NAMES => reply.array(names.len()),
        _ => return Err(Error::rejected(format!("ERR COMMAND INFO takes at most {MAX_NAMES} names"))),
    }
    for name in names {
        match family(name) {
            Some(family) => describe_family(family, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

pub(super) fn get_keys(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    let args = &context.args[2..];
    family(args[0]).ok_or(Error::fixed("ERR Invalid command specified"))?;
    let spec = resolve(args).map_err(|_| Error::fixed("ERR Invalid number of arguments specified for command"))?;
    if spec.keys == KeyPositions::NONE {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    reply.array(spec.keys.indexes(args.len()).count());
    spec.keys.indexes(args.len()).for_each(|index| reply.data(args[index]));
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
        spec.map_or((-2, Flags::NONE, KeyPositions::NONE), |spec| (spec.arity, spec.flags, spec.keys));
    let names = |reply: &mut dyn Reply, table: &[(Flags, &str)]| {
        let set = table.iter().filter(|(flag, _)| flags.has(*flag));
        reply.set(set.clone().count());
        set.for_each(|(_, name)| reply.status(name));
    };
    reply.array(10);
    reply.string(name);
    reply.integer(arity.into());
    names(
        reply,
        &[(Flags::WRITE, "write"), (Flags::READ, "readonly"), (Flags::GROWS, "denyoom"), (Flags::FAST, "fast")],
    );
    [keys.first as i64, keys.last as i64, keys.step as i64].into_iter().for_each(|number| reply.integer(number));
    names(
        reply,
        &[(Flags::WRITE, "@write"), (Flags::READ, "@read"), (Flags::FAST, "@fast"), (Flags::SESSION, "@connection")],
    );
    reply.set(0);
    reply.set(usize::from(keys != KeyPositions::NONE));
    if keys != KeyPositions::NONE {
        describe_keys(keys, flags, reply);
    }
}

/// The same positions again, as a Redis 7 key specification.
fn describe_keys(keys: KeyPositions, flags: Flags, reply: &mut dyn Reply) {
    reply.map(3);
    reply.string("flags");
    reply.set(1);
    reply.status(if flags.has(Flags::WRITE) { "RW" } else { "RO" });
    let mut method = |name: &str, kind: &str, fields: &[(&str, i64)]| {
        reply.string(name);
        reply.map(2);
        ["type", kind, "spec"].iter().for_each(|word| reply.string(word));
        reply.map(fields.len());
        for (field, number) in fields {
            reply.string(field);
            reply.integer(*number);
        }
    };
    let last_key = if keys.last < 0 { keys.last } else { keys.last - keys.first as isize };
    method("begin_search", "index", &[("index", keys.first as i64)]);
    method("find_keys", "range", &[("lastkey", last_key as i64), ("keystep", keys.step as i64), ("limit", 0)]);
}
