//! `EVAL` and `SCRIPT`.
//!
//! `SCRIPT LOAD` tells every node that is up. A node that lacks a script anyway, since it joined later or the script
//! came by `EVAL`, asks the others for it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ringcache_base::{Error, Reply, Result, write_value};
use ringcache_proto::v1::Value;
use ringcache_proto::v1::value::Kind;
use ringcache_script::{Host, Invocation, Limits, Origin, Script, Sha};

use crate::command::args::{Keyword, integer, is};
use crate::command::rows::*;
use crate::command::spec::{Awaited, KeyedFn};
use crate::command::{Call, Context, Flags, KeyPositions, Session, Spec};
use crate::node::Node;
use crate::route;

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

/// One node's steps.
const STORE_STEP: &str = "ringcache.script.store";
const FETCH_STEP: &str = "ringcache.script.fetch";
const EXISTS_STEP: &str = "ringcache.script.exists";
const FLUSH_STEP: &str = "ringcache.script.flush";

const WITH_TEXT: &str = "script numkeys [key...] [arg...]";
const WITH_SHA: &str = "sha1 numkeys [key...] [arg...]";

pub(in crate::command) const GROUP: Group = Group {
    title: "Scripts",
    rows: &[
        runner("eval", WRITE, |call, reply| eval(call, by_text, false, reply), WITH_TEXT),
        runner("eval_ro", READ, |call, reply| eval(call, by_text, true, reply), WITH_TEXT),
        runner("evalsha", WRITE, |call, reply| eval(call, by_sha, false, reply), WITH_SHA),
        runner("evalsha_ro", READ, |call, reply| eval(call, by_sha, true, reply), WITH_SHA),
        waiting("script|load", 3, Flags::NO_SCRIPT, load, "script"),
        waiting("script|exists", -3, Flags::NO_SCRIPT, exists, "sha1..."),
        waiting("script|flush", -2, Flags::NO_SCRIPT, flush, "[ASYNC|SYNC]").needs(Need::Admin),
        local("script|kill", 2, Flags::NO_SCRIPT, kill, "").needs(Need::Admin),
        local("script|debug", 3, Flags::NO_SCRIPT, debug, "NO"),
        help("script|help"),
        local(STORE_STEP, 2, INTERNAL, store_step, ""),
        local(FETCH_STEP, 2, INTERNAL, fetch_step, ""),
        local(EXISTS_STEP, -2, INTERNAL, exists_step, ""),
        local(FLUSH_STEP, 1, INTERNAL, flush_step, ""),
    ],
};

const fn runner(name: &'static str, access: Flags, handler: KeyedFn, usage: &'static str) -> Spec {
    let flags = access.and(Flags::ROAMS).and(Flags::NESTS).and(Flags::BY_SHA);
    keyed(name, -3, flags, KeyPositions::counted_at(2), handler, usage)
}

impl Host for Call<'_, '_> {
    fn call(&mut self, args: &[&[u8]], may_write: bool, reply: &mut dyn Reply) -> Result {
        self.run_nested(args, may_write, reply)
    }
}

fn eval(
    call: &mut Call<'_, '_>,
    find: fn(&Node, &[u8]) -> Result<Arc<Script>>,
    is_read_only: bool,
    reply: &mut dyn Reply,
) -> Result {
    let (node, words) = (call.node.ok_or(NO_SCRIPT)?, call.args);
    let (keys, args) = split_keys(words)?;
    let script = find(node, words[1])?;
    write_value(
        &ringcache_script::run(
            &Invocation { script: &script, keys, args, is_read_only, commands: &crate::command::table::Names },
            limits(node),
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

fn limits(node: &Node) -> Limits {
    let time = Duration::from_millis(node.settings(|settings| settings.script_timeout_ms));
    let mut limits = Limits::new(time, node.config.max_memory as usize, node.config.threads);
    limits.nesting = node.limits().nesting;
    limits
}

fn by_sha(node: &Node, sha: &[u8]) -> Result<Arc<Script>> {
    Sha::parse(sha).and_then(|sha| node.scripts.get(sha)).map(|(script, _)| script).ok_or(NO_SCRIPT)
}

fn by_text(node: &Node, text: &[u8]) -> Result<Arc<Script>> {
    node.scripts.get_by_text(text).map_or_else(|| compile(node, text, Origin::Eval), Ok)
}

fn compile(node: &Node, text: &[u8], origin: Origin) -> Result<Arc<Script>> {
    let script = Arc::new(node.scripts.parse(text)?);
    ringcache_script::compile(&script, limits(node))?;
    node.scripts.insert(script.clone(), origin);
    Ok(script)
}

/// Whether this node has the script of a `BY_SHA` command.
///
/// One that is given in full is learnt here, wherever it will run: a client may name it by its SHA-1 in the very next
/// command, without waiting for a reply.
pub(crate) fn is_ready(node: &Node, args: &[impl AsRef<[u8]>]) -> bool {
    let script = args[1].as_ref();
    if inlined_name(args[0].as_ref()).is_some() {
        return by_sha(node, script).is_ok();
    }
    let _refused_again_when_run = by_text(node, script);
    true
}

/// Rewrites a `BY_SHA` command to carry its script.
pub(crate) async fn inline(node: &Arc<Node>, args: &mut [Bytes]) -> Result {
    let Some(name) = inlined_name(&args[0]) else {
        is_ready(node, args);
        return Ok(());
    };
    let sha = Sha::parse(&args[1]).ok_or(NO_SCRIPT)?;
    split_keys(args)?;
    let script = match node.scripts.get(sha) {
        Some((script, _)) => script,
        None => fetch(node, sha).await?,
    };
    (args[0], args[1]) = (name.into(), script.text.clone());
    Ok(())
}

/// For a command that takes a SHA-1, the one that takes the text.
fn inlined_name(name: &[u8]) -> Option<&'static str> {
    match Keyword::new(name).as_bytes() {
        b"EVALSHA" => Some("eval"),
        b"EVALSHA_RO" => Some("eval_ro"),
        _ => None,
    }
}

async fn fetch(node: &Arc<Node>, sha: Sha) -> Result<Arc<Script>> {
    let answers = route::broadcast(node, vec![FETCH_STEP.into(), sha.to_string().into()]).await;
    let copies = answers.into_iter().filter_map(|answer| match &answer.into_items()[..] {
        [Value { kind: Some(Kind::Boolean(is_loaded)) }, Value { kind: Some(Kind::Data(text)) }] => {
            Some((if *is_loaded { Origin::Load } else { Origin::Eval }, text.clone()))
        }
        _ => None,
    });
    let (origin, text) = copies.max_by_key(|(origin, _)| *origin).ok_or(NO_SCRIPT)?;
    compile(node, &text, origin)
}

fn fetch_step(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    let (script, origin) =
        Sha::parse(context.args[1]).and_then(|sha| context.node.scripts.get(sha)).ok_or(NO_SCRIPT)?;
    reply.array(2);
    reply.boolean(origin == Origin::Load);
    reply.data(&script.text);
    Ok(())
}

fn load<'a>(node: &'a Arc<Node>, _: &'a mut Session, args: &'a [Bytes]) -> Awaited<'a> {
    Box::pin(async move {
        let sha = compile(node, &args[2], Origin::Load)?.sha;
        route::broadcast(node, vec![STORE_STEP.into(), args[2].clone()]).await;
        Ok(Kind::Data(sha.to_string().into()).into())
    })
}

fn store_step(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    let scripts = &context.node.scripts;
    scripts.insert(Arc::new(scripts.parse(context.args[1])?), Origin::Load);
    reply.ok();
    Ok(())
}

fn exists<'a>(node: &'a Arc<Node>, _: &'a mut Session, args: &'a [Bytes]) -> Awaited<'a> {
    Box::pin(async move {
        let shas = &args[2..];
        let mut found: Vec<bool> = shas.iter().map(|sha| by_sha(node, sha).is_ok()).collect();
        if found.contains(&false) {
            for answer in route::broadcast(node, [&[EXISTS_STEP.into()], shas].concat()).await {
                for (found, item) in found.iter_mut().zip(answer.into_items()) {
                    *found |= item.as_integer() == Some(1);
                }
            }
        }
        Ok(found.into_iter().map(|found| Value::from(Kind::Integer(found.into()))).collect())
    })
}

fn exists_step(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    reply.array(context.args.len() - 1);
    context.args[1..].iter().for_each(|sha| reply.integer(by_sha(context.node, sha).is_ok().into()));
    Ok(())
}

fn flush<'a>(node: &'a Arc<Node>, _: &'a mut Session, args: &'a [Bytes]) -> Awaited<'a> {
    Box::pin(async move {
        if args.len() > 3 || args.get(2).is_some_and(|mode| !is(mode, "sync") && !is(mode, "async")) {
            return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
        }
        node.scripts.clear();
        route::broadcast(node, vec![FLUSH_STEP.into()]).await;
        Ok(Kind::Status("OK".into()).into())
    })
}

fn flush_step(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    context.node.scripts.clear();
    reply.ok();
    Ok(())
}

/// Redis can kill a script only once it has run for too long, and here such a script has already been stopped.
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
