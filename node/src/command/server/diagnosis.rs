//! What commands are running, and which were slow. Where commands are forwarded, these cover every node that is up.

use std::sync::Arc;

use bytes::Bytes;
use ringcache_base::{Error, Reply, Result};
use ringcache_proto::v1::value::Kind as ValueKind;
use ringcache_proto::v1::{Routing, Value};

use crate::command::args::at_least;
use crate::command::connection::pubsub::{PUSHES, subscriber};
use crate::command::rows::*;
use crate::command::spec::Awaited;
use crate::command::{Context, Session};
use crate::node::Node;
use crate::pubsub::{Kind, Topic};
use crate::route::on_other_nodes;
use crate::telemetry::SlowCommand;

#[rustfmt::skip]
pub(in crate::command) static GROUP: Group = Group { title: "Server", rows: &[
    local("monitor", 1, PUSHES, monitor, "").needs(Need::Admin),
    waiting("slowlog|get", -2, NONE, get, "[count]").needs(Need::Admin),
    waiting("slowlog|len", 2, NONE, len, "").needs(Need::Admin),
    waiting("slowlog|reset", 2, NONE, reset, "").needs(Need::Admin),
    help("slowlog|help"),
] };

const DEFAULT_COUNT: usize = 10;

fn monitor(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    let node = if context.session.routing == Routing::Forward { "" } else { &context.node.config.name };
    let (topic, subscriber) = (Topic::new(Kind::Commands, node.as_bytes()), subscriber(context));
    subscriber.check(std::slice::from_ref(&topic))?;
    subscriber.add(&topic);
    reply.ok();
    Ok(())
}

fn get<'a>(node: &'a Arc<Node>, session: &'a mut Session, args: &'a [Bytes]) -> Awaited<'a> {
    Box::pin(async move {
        let count: usize = match &args[2..] {
            [] => DEFAULT_COUNT,
            [all] if all == "-1" => usize::MAX,
            [count] => at_least(0, count, "ERR count should be greater than or equal to -1")?,
            _ => return Err(Error::arity("slowlog|get")),
        };
        let mut rows: Vec<Vec<Value>> = node.telemetry.slow_log.latest(count).into_iter().map(row).collect();
        let others = on_other_nodes(node, session, args).await;
        rows.extend(others.into_iter().flat_map(Value::into_items).map(Value::into_items));
        rows.sort_by_key(|row| std::cmp::Reverse(row.get(1).and_then(Value::as_integer)));
        Ok(rows.into_iter().take(count).map(Value::from_iter).collect())
    })
}

fn row(SlowCommand { id, unix_ms, duration_us, words, address, name }: SlowCommand) -> Vec<Value> {
    let numbers = [id, unix_ms / 1000, duration_us].map(|number| ValueKind::Integer(number as i64).into());
    let words: Value = words.into_iter().map(|word| Value::from(ValueKind::Data(word))).collect();
    let client = [address, name].map(|text| ValueKind::Data(text.into()).into());
    numbers.into_iter().chain([words]).chain(client).collect()
}

fn len<'a>(node: &'a Arc<Node>, session: &'a mut Session, args: &'a [Bytes]) -> Awaited<'a> {
    Box::pin(async move {
        let others: i64 = on_other_nodes(node, session, args).await.iter().filter_map(Value::as_integer).sum();
        Ok(ValueKind::Integer(others + node.telemetry.slow_log.len() as i64).into())
    })
}

fn reset<'a>(node: &'a Arc<Node>, session: &'a mut Session, args: &'a [Bytes]) -> Awaited<'a> {
    Box::pin(async move {
        on_other_nodes(node, session, args).await;
        node.telemetry.slow_log.clear();
        Ok(ValueKind::Status("OK".into()).into())
    })
}
