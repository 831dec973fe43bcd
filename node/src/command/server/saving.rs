//! Snapshots on request. Where commands are forwarded, they cover every node that is up.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use ringcache_base::{Error, Result};
use ringcache_proto::v1::Value;
use ringcache_proto::v1::value::Kind;

use crate::command::args::is;
use crate::command::rows::*;
use crate::command::spec::Awaited;
use crate::command::{Flags, Session};
use crate::node::Node;
use crate::persistence::{self, Mode};
use crate::route::on_other_nodes;

#[rustfmt::skip]
pub(in crate::command) static GROUP: Group = Group { title: "Server", rows: &[
    waiting("save", 1, Flags::PATIENT, save, "").needs(Need::Admin),
    waiting("bgsave", -1, NONE, save_in_background, "[SCHEDULE]").needs(Need::Admin),
    waiting("lastsave", 1, FAST, last_save, ""),
] };

fn save<'a>(node: &'a Arc<Node>, session: &'a mut Session, args: &'a [Bytes]) -> Awaited<'a> {
    Box::pin(async move {
        check(node)?;
        let (saved, others) = tokio::join!(persistence::save(node), on_other_nodes(node, session, args));
        saved.map_err(|why| Error::rejected(format!("ERR {}: {why}", node.config.name)))?;
        Ok(first_error(others).unwrap_or(Kind::Status("OK".into()).into()))
    })
}

fn save_in_background<'a>(node: &'a Arc<Node>, session: &'a mut Session, args: &'a [Bytes]) -> Awaited<'a> {
    Box::pin(async move {
        if args.len() > 2 || args.get(1).is_some_and(|word| !is(word, "schedule")) {
            return Err(Error::SYNTAX);
        }
        check(node)?;
        node.persistence.wanted.notify_one();
        let others = on_other_nodes(node, session, args).await;
        Ok(first_error(others).unwrap_or(Kind::Status("Background saving started".into()).into()))
    })
}

/// The earliest of the nodes' times, so that it moves on only once they have all saved.
fn last_save<'a>(node: &'a Arc<Node>, session: &'a mut Session, args: &'a [Bytes]) -> Awaited<'a> {
    Box::pin(async move {
        let (others, own) = (on_other_nodes(node, session, args).await, node.persistence.saved_at_s.load(Relaxed));
        Ok(Kind::Integer(others.iter().filter_map(Value::as_integer).fold(own as i64, i64::min)).into())
    })
}

fn check(node: &Node) -> Result {
    let off =
        || Error::rejected(format!("ERR {} keeps no keys on disk; start it with --persistence", node.config.name));
    match (node.persistence.options.mode, node.view()) {
        (Mode::None, _) => Err(off()),
        (_, None) => Err(Error::fixed("LOADING this node has not loaded its keys and joined yet")),
        _ => Ok(()),
    }
}

fn first_error(answers: Vec<Value>) -> Option<Value> {
    answers.into_iter().find(|answer| answer.as_error().is_some())
}
