//! `HOT.KEYS` lists the most used keys. `HOT.GET` is the read with which a client keeps a local copy of a hot key.

use ringcache_base::{Error, Reply, Result, clock};
use ringcache_cluster::Ack;
use ringcache_engine::Keyspace;
use ringcache_engine::observe::HotKey;
use ringcache_proto::v1::Value;
use ringcache_proto::v1::value::Kind as ValueKind;
use ringcache_store::Kind;

use super::expiry::remaining_ms;
use crate::args::at_least;
use crate::handler::rows::*;
use crate::handler::{Call, NodeInfo, Request};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Hot keys", rows: &[
    waiting(LIST, -1, NONE, awaited!(list; keyspace, node), "[count]").needs(Need::Admin),
    keyed("hot.get", 3, FAST_READ, KEY, get, "key local-reads"),
] };

const LIST: &str = "hot.keys";
const DEFAULT_COUNT: usize = 20;
const NOT_A_COUNT: &str = "ERR value is out of range, must be positive";

/// Replies as `GETPTTL` does, and then whether the cluster's `ack` setting allows a copy.
fn get(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let local_reads = at_least(0, call.args[2], NOT_A_COUNT)?;
    let now_ms = call.now_ms;
    let may_copy = call.view.map.settings.ack == Ack::Async;
    let (shard, key) = call.key();
    shard.sink.observers.heat.count(&key, local_reads.try_into().unwrap_or(u32::MAX), true, now_ms);
    let entry = call.read(1, Kind::String)?;
    reply.array(3);
    reply.data_or_null(entry.map(|entry| entry.value));
    reply.integer(remaining_ms(entry, now_ms));
    reply.integer(may_copy.into());
    Ok(())
}

/// Replies with a row for each hot key, hottest first. A row has the uses per second, how many of those were reads of
/// clients' local copies, the database, the key and the node.
async fn list(request: Request<'_>, keyspace: &Keyspace, node: &NodeInfo) -> Result<Value> {
    let count = match request.args {
        [_] => DEFAULT_COUNT,
        [_, count] => at_least(1, count, NOT_A_COUNT)?,
        _ => return Err(Error::arity(LIST)),
    };
    let mut rows = own_rows(keyspace, &node.name);
    let answers = request.on_other_nodes().await;
    rows.extend(answers.into_iter().flat_map(Value::into_items).map(Value::into_items));
    rows.sort_by_key(|row| std::cmp::Reverse(row.first().and_then(Value::as_integer)));
    Ok(rows.into_iter().take(count).map(Value::from_iter).collect())
}

fn own_rows(keyspace: &Keyspace, node_name: &str) -> Vec<Vec<Value>> {
    let shards = keyspace.shards();
    let keys = shards.flat_map(|mut shard| shard.sink.observers.heat.hot_keys(clock::unix_ms()));
    let row = |HotKey { db, key, per_second, local_per_second }| {
        let numbers = [per_second.round() as i64, local_per_second.round() as i64, db.into()].map(ValueKind::Integer);
        let names = [key.into(), node_name.to_owned().into()].map(ValueKind::Data);
        numbers.into_iter().chain(names).map(Value::from).collect()
    };
    keys.map(row).collect()
}
