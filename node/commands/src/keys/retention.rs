//! Commands that pin a key against eviction, or make its TTL renew when it is used.

use ringcache_base::{Error, Reply, Result};
use ringcache_store::{Access, Renewal, Retention};

use crate::args::{Args, is};
use crate::handler::Call;
use crate::handler::rows::*;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Pins and renewals", rows: &[
    keyed("pin", 2, FAST_STORE, KEY, |c, r| pin(c, r, true), "key"),
    keyed("unpin", 2, FAST_WRITE, KEY, |c, r| pin(c, r, false), "key"),
    keyed("renew", -3, STORE, KEY, renew, "key (RENEWAL [ELEMENTS] | OFF)"),
    keyed("retention", 2, FAST_READ, KEY, report, "key"),
] };

/// Reads the arguments that follow `SLIDING` if `is_sliding`, and otherwise those that follow `ADAPTIVE`.
pub(crate) fn renewal(args: &mut Args<'_>, is_sliding: bool) -> Result<Renewal> {
    let number = |args: &mut Args<'_>| args.integer().map(|number| number.max(0) as u64);
    let base_ms = number(args)?;
    let mut renewal = Renewal::new(base_ms, if is_sliding { base_ms } else { number(args)? });
    while let Some(word) =
        args.rest().first().filter(|word| !is_sliding && (is(word, "halflife") || is(word, "saturation")))
    {
        args.value()?;
        match number(args)? {
            ms if is(word, "halflife") => renewal.half_life_ms = ms,
            uses => renewal.saturation = uses.try_into().unwrap_or(0),
        }
    }
    renewal.checked().map_err(|why| Error::rejected(format!("ERR {why}")))
}

/// Replies whether the key exists.
fn pin(call: &mut Call<'_, '_>, reply: &mut dyn Reply, is_pinned: bool) -> Result {
    call.refuse_lock()?;
    let own = call.get_any(1, Access::Update).map(|entry| entry.retention);
    let (shard, key) = call.key();
    let was_pinned = shard.retention_of(&key).is_pinned;
    let bytes = shard.bytes_of(&key).unwrap_or(0);
    match own {
        Some(own) if was_pinned && !own.is_pinned && !is_pinned => {
            return Err(Error::fixed("ERR the key is pinned by its prefix; change the setting 'prefixes' instead"));
        }
        Some(own) if own.is_pinned != is_pinned => {
            if !was_pinned {
                call.check_pin_quota(bytes)?;
            }
            call.key().0.set_retention(&key, Retention { is_pinned, ..own })?;
            call.shards.iter_mut().for_each(|shard| shard.publish_exactly());
        }
        _ => {}
    }
    reply.integer(own.is_some().into());
    Ok(())
}

/// Replies whether the key exists.
fn renew(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    call.refuse_lock()?;
    let mut args = Args::new(&call.args[2..]);
    let mut renewal = match args.keyword().ok_or(Error::SYNTAX)?.as_bytes() {
        b"OFF" => None,
        word @ (b"SLIDING" | b"ADAPTIVE") => Some(renewal(&mut args, word == b"SLIDING")?),
        _ => return Err(Error::SYNTAX),
    };
    match (&mut renewal, args.rest()) {
        (_, []) => {}
        (Some(renewal), [word]) if is(word, "elements") => renewal.of_elements = true,
        _ => return Err(Error::SYNTAX),
    }
    let found = call.get_any(1, Access::Update).map(|entry| (entry.kind, entry.retention));
    if let Some((kind, own)) = found.filter(|(_, own)| own.renewal != renewal) {
        let (shard, key) = call.key();
        if renewal.is_some_and(|renewal| renewal.of_elements) {
            // Every element may get a deadline, and those can take as much memory as the elements themselves.
            let bytes = shard.bytes_of(&key).filter(|_| kind.is_collection()).ok_or(Error::WRONG_TYPE)?;
            call.reserve(bytes)?;
        }
        call.key().0.set_retention(&key, Retention { renewal, ..own })?;
    }
    reply.integer(found.is_some().into());
    Ok(())
}

/// Replies with the pin and the renewal that apply to the key, whether they were set on the key or on its prefix.
fn report(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    if call.get_any(1, Access::Update).is_none() {
        reply.null();
        return Ok(());
    }
    let (shard, key) = call.key();
    let Retention { is_pinned, renewal } = shard.retention_of(&key);
    let mut fields: Vec<(&str, u64)> = vec![("pinned", is_pinned.into())];
    if let Some(Renewal { base_ms, max_ms, half_life_ms, saturation, of_elements }) = renewal {
        fields.extend([("base-ms", base_ms), ("max-ms", max_ms), ("half-life-ms", half_life_ms)]);
        fields.extend([("saturation", saturation.into()), ("elements", of_elements.into())]);
    }
    reply.map(fields.len());
    for (name, number) in fields {
        reply.string(name);
        reply.integer(number as i64);
    }
    Ok(())
}
