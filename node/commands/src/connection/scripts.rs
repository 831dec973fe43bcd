//! `EVAL` and `SCRIPT`.
//!
//! `SCRIPT LOAD` sends the script to every node that is up. A node may still lack a script, because the node joined
//! later or the script came by `EVAL`. It then asks the other nodes for the script.

use std::sync::Arc;

use bytes::Bytes;
use ringcache_base::{Error, KeyPositions, Reply, Result, write_value};
use ringcache_proto::v1::Value;
use ringcache_proto::v1::value::Kind;
use ringcache_script::{Host, Invocation, Origin, Script, Sha};

use crate::args::{integer, is};
use crate::handler::rows::*;
use crate::handler::{Call, Context, Flags, KeyedFn, NO_SCRIPT, Request, Route, Scripts, Spec};

/// These internal commands are what a node sends to its peers to store, fetch, look for and flush scripts.
const STORE_STEP: &str = "ringcache.script.store";
const FETCH_STEP: &str = "ringcache.script.fetch";
const EXISTS_STEP: &str = "ringcache.script.exists";
const FLUSH_STEP: &str = "ringcache.script.flush";

const WITH_TEXT: &str = "script numkeys [key...] [arg...]";
const WITH_SHA: &str = "sha1 numkeys [key...] [arg...]";

pub(crate) const GROUP: Group = Group {
    title: "Scripts",
    rows: &[
        script_row("eval", WRITE.union(WAKES), |call, reply| eval(call, Scripts::by_text, false, reply), WITH_TEXT),
        script_row("eval_ro", READ, |call, reply| eval(call, Scripts::by_text, true, reply), WITH_TEXT),
        script_row("evalsha", WRITE.union(WAKES), |call, reply| eval(call, Scripts::by_sha, false, reply), WITH_SHA)
            .with_script_text("eval"),
        script_row("evalsha_ro", READ, |call, reply| eval(call, Scripts::by_sha, true, reply), WITH_SHA)
            .with_script_text("eval_ro"),
        waiting("script|load", 3, Flags::NO_SCRIPT.union(Flags::LOADS_SCRIPT), awaited!(load; scripts), "script"),
        waiting("script|exists", -3, Flags::NO_SCRIPT, awaited!(exists; scripts), "sha1..."),
        waiting("script|flush", -2, Flags::NO_SCRIPT, awaited!(flush; scripts), "[ASYNC|SYNC]").needs(Need::Admin),
        local("script|kill", 2, Flags::NO_SCRIPT, kill, "").needs(Need::Admin),
        local("script|debug", 3, Flags::NO_SCRIPT, debug, "NO"),
        help("script|help"),
        local_with(STORE_STEP, 2, INTERNAL, given!(store_step; scripts), ""),
        local_with(FETCH_STEP, 2, INTERNAL, given!(fetch_step; scripts), ""),
        local_with(EXISTS_STEP, -2, INTERNAL, given!(exists_step; scripts), ""),
        local_with(FLUSH_STEP, 1, INTERNAL, given!(flush_step; scripts), ""),
    ],
};

const fn script_row(name: &'static str, access: Flags, handler: KeyedFn, usage: &'static str) -> Spec {
    let flags = access.union(Flags::USES_UNDECLARED_KEYS).union(Flags::RUNS_COMMANDS).union(Flags::RUNS_SCRIPT);
    keyed(name, -3, flags, KeyPositions::counted_at(2), handler, usage)
}

impl Host for Call<'_, '_> {
    fn call(&mut self, args: &[&[u8]], may_write: bool, reply: &mut dyn Reply) -> Result {
        self.run_nested(args, may_write, reply)
    }
}

fn eval(
    call: &mut Call<'_, '_>,
    find: fn(&Scripts, &[u8]) -> Result<Arc<Script>>,
    is_read_only: bool,
    reply: &mut dyn Reply,
) -> Result {
    let scripts = call.scripts();
    let words = call.args;
    let (keys, args) = split_keys(words)?;
    let script = find(scripts, words[1])?;
    write_value(
        &ringcache_script::run(
            &Invocation { script: &script, keys, args, is_read_only, commands: call.table() },
            scripts.limits(),
            call,
        )?,
        reply,
    );
    Ok(())
}

fn split_keys<T: AsRef<[u8]>>(words: &[T]) -> Result<(&[T], &[T])> {
    let count = usize::try_from(integer(words[2].as_ref())?);
    let count = count.map_err(|_| Error::fixed("ERR Number of keys can't be negative"))?;
    words[3..].split_at_checked(count).ok_or(Error::fixed("ERR Number of keys can't be greater than number of args"))
}

/// Whether this node has the script that the command runs.
///
/// A script that is given in full is compiled here, wherever it will run: a client may name it by its SHA-1 in the very
/// next command, without waiting for a reply.
pub(crate) fn is_ready(scripts: &Scripts, spec: &Spec, args: &[impl AsRef<[u8]>]) -> bool {
    let script = args[1].as_ref();
    if spec.with_script_text.is_some() {
        return scripts.by_sha(script).is_ok();
    }
    let _refused_again_when_run = scripts.by_text(script);
    true
}

/// Rewrites a command that runs a script so that it carries the script's text, which may come from another node.
pub(crate) async fn inline(scripts: &Scripts, router: &dyn Route, spec: &Spec, args: &mut [Bytes]) -> Result {
    let Some(name) = spec.with_script_text else {
        is_ready(scripts, spec, args);
        return Ok(());
    };
    let sha = Sha::parse(&args[1]).ok_or(NO_SCRIPT)?;
    split_keys(args)?;
    let script = match scripts.cache.get(sha) {
        Some((script, _)) => script,
        None => fetch(scripts, router, sha).await?,
    };
    args[0] = name.into();
    args[1] = script.text.clone();
    Ok(())
}

async fn fetch(scripts: &Scripts, router: &dyn Route, sha: Sha) -> Result<Arc<Script>> {
    let answers = router.broadcast(vec![FETCH_STEP.into(), sha.to_string().into()]).await;
    let copies = answers.into_iter().filter_map(|answer| match &answer.into_items()[..] {
        [Value { kind: Some(Kind::Boolean(is_loaded)) }, Value { kind: Some(Kind::Data(text)) }] => {
            Some((if *is_loaded { Origin::Load } else { Origin::Eval }, text.clone()))
        }
        _ => None,
    });
    let (origin, text) = copies.max_by_key(|(origin, _)| *origin).ok_or(NO_SCRIPT)?;
    scripts.compile(&text, origin)
}

fn fetch_step(context: &mut Context<'_>, scripts: &Scripts, reply: &mut dyn Reply) -> Result {
    let (script, origin) = Sha::parse(context.args[1]).and_then(|sha| scripts.cache.get(sha)).ok_or(NO_SCRIPT)?;
    reply.array(2);
    reply.boolean(origin == Origin::Load);
    reply.data(&script.text);
    Ok(())
}

async fn load(Request { args, router, .. }: Request<'_>, scripts: &Scripts) -> Result<Value> {
    let sha = scripts.compile(&args[2], Origin::Load)?.sha;
    router.broadcast(vec![STORE_STEP.into(), args[2].clone()]).await;
    Ok(Kind::Data(sha.to_string().into()).into())
}

fn store_step(context: &mut Context<'_>, scripts: &Scripts, reply: &mut dyn Reply) -> Result {
    scripts.cache.insert(Arc::new(scripts.cache.parse(context.args[1])?), Origin::Load);
    reply.ok();
    Ok(())
}

async fn exists(Request { args, router, .. }: Request<'_>, scripts: &Scripts) -> Result<Value> {
    let shas = &args[2..];
    let mut found: Vec<bool> = shas.iter().map(|sha| scripts.by_sha(sha).is_ok()).collect();
    if found.contains(&false) {
        for answer in router.broadcast([&[EXISTS_STEP.into()], shas].concat()).await {
            for (found, item) in found.iter_mut().zip(answer.into_items()) {
                *found |= item.as_integer() == Some(1);
            }
        }
    }
    Ok(found.into_iter().map(|found| Value::from(Kind::Integer(found.into()))).collect())
}

fn exists_step(context: &mut Context<'_>, scripts: &Scripts, reply: &mut dyn Reply) -> Result {
    reply.array(context.args.len() - 1);
    context.args[1..].iter().for_each(|sha| reply.integer(scripts.by_sha(sha).is_ok().into()));
    Ok(())
}

async fn flush(Request { args, router, .. }: Request<'_>, scripts: &Scripts) -> Result<Value> {
    if args.len() > 3 || args.get(2).is_some_and(|mode| !is(mode, "sync") && !is(mode, "async")) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    scripts.cache.clear();
    router.broadcast(vec![FLUSH_STEP.into()]).await;
    Ok(Kind::Status("OK".into()).into())
}

fn flush_step(_: &mut Context<'_>, scripts: &Scripts, reply: &mut dyn Reply) -> Result {
    scripts.cache.clear();
    reply.ok();
    Ok(())
}

/// Always fails. Redis can kill a script only once it has run for too long, and ringcache has stopped such a script
/// already.
fn kill(_: &mut Context<'_>, _: &mut dyn Reply) -> Result {
    Err(Error::fixed("NOTBUSY No scripts in execution right now."))
}

fn debug(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    if !is(context.args[2], "no") {
        return Err(Error::fixed("ERR ringcache has no Lua debugger"));
    }
    reply.ok();
    Ok(())
}
