//! `MONITOR` and `SLOWLOG`. On a connection whose commands are forwarded, they cover every node that is up.

use std::sync::Arc;

use ringcache_base::{Error, Reply, Result};
use ringcache_proto::v1::value::Kind as ValueKind;
use ringcache_proto::v1::{Routing, Value};
use ringcache_pubsub::{Hub, Topic, TopicKind};

use crate::args::at_least;
use crate::connection::pubsub::{PUSHES, subscriber};
use crate::handler::rows::*;
use crate::handler::{Context, NodeInfo, Request, SlowCommand, SlowLog};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Server", rows: &[
    local_with("monitor", 1, PUSHES, given!(monitor; hub, node), "").needs(Need::Admin),
    waiting("slowlog|get", -2, NONE, awaited!(get; slow_log), "[count]").needs(Need::Admin),
    waiting("slowlog|len", 2, NONE, awaited!(len; slow_log), "").needs(Need::Admin),
    waiting("slowlog|reset", 2, NONE, awaited!(reset; slow_log), "").needs(Need::Admin),
    help("slowlog|help"),
] };

const DEFAULT_COUNT: usize = 10;

fn monitor(context: &mut Context<'_>, hub: &Arc<Hub>, node: &NodeInfo, reply: &mut dyn Reply) -> Result {
    let node = if context.session.routing == Routing::Forward { "" } else { &node.name };
    let topic = Topic::new(TopicKind::Commands, node.as_bytes());
    let subscriber = subscriber(context.session, hub);
    subscriber.check(std::slice::from_ref(&topic))?;
    subscriber.add(&topic);
    reply.ok();
    Ok(())
}

async fn get(request: Request<'_>, slow_log: &SlowLog) -> Result<Value> {
    let count: usize = match &request.args[2..] {
        [] => DEFAULT_COUNT,
        [all] if all == "-1" => usize::MAX,
        [count] => at_least(0, count, "ERR count should be greater than or equal to -1")?,
        _ => return Err(Error::arity("slowlog|get")),
    };
    let mut rows: Vec<Vec<Value>> = slow_log.latest(count).into_iter().map(row).collect();
    let others = request.on_other_nodes().await;
    rows.extend(others.into_iter().flat_map(Value::into_items).map(Value::into_items));
    rows.sort_by_key(|row| std::cmp::Reverse(row.get(1).and_then(Value::as_integer)));
    Ok(rows.into_iter().take(count).map(Value::from_iter).collect())
}

fn row(SlowCommand { id, unix_ms, duration_us, words, address, name }: SlowCommand) -> Vec<Value> {
    let numbers = [id, unix_ms / 1000, duration_us].map(|number| ValueKind::Integer(number as i64).into());
    let words: Value = words.into_iter().map(|word| Value::from(ValueKind::Data(word))).collect();
    let client = [address, name].map(|text| ValueKind::Data(text.into()).into());
    numbers.into_iter().chain([words]).chain(client).collect()
}

async fn len(request: Request<'_>, slow_log: &SlowLog) -> Result<Value> {
    let others: i64 = request.on_other_nodes().await.iter().filter_map(Value::as_integer).sum();
    Ok(ValueKind::Integer(others + slow_log.len() as i64).into())
}

async fn reset(request: Request<'_>, slow_log: &SlowLog) -> Result<Value> {
    request.on_other_nodes().await;
    slow_log.clear();
    Ok(ValueKind::Status("OK".into()).into())
}
