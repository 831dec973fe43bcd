//! The most used keys, and the read by which a client keeps a copy of one.

use std::sync::Arc;

use bytes::Bytes;
use ringcache_base::{Error, Reply, Result, clock};
use ringcache_cluster::Ack;
use ringcache_proto::v1::Value;
use ringcache_proto::v1::value::Kind as ValueKind;
use ringcache_store::Kind;

use super::expiry::remaining_ms;
use crate::command::args::at_least;
use crate::command::rows::*;
use crate::command::spec::Awaited;
use crate::command::{Call, Flags, Session, Spec};
use crate::node::Node;
use crate::observe::{HotKey, SAMPLE_WEIGHT};
use crate::route::on_other_nodes;

#[rustfmt::skip]
pub(in crate::command) static GROUP: Group = Group { title: "Hot keys", rows: &[
    waiting(LIST, -1, NONE, list, "[count]").needs(Need::Admin),
    keyed("hot.get", 3, FAST_READ, KEY, get, "key local-reads"),
] };

const LIST: &str = "hot.keys";
const DEFAULT_COUNT: usize = 20;
/// Of a sampled command's keys.
const MAX_SAMPLED_KEYS: usize = 256;
const NOT_A_COUNT: &str = "ERR value is out of range, must be positive";

impl Call<'_, '_> {
    #[inline]
    pub(crate) fn sample_keys(&mut self, spec: &Spec) {
        if spec.flags.has(Flags::UNSEEN) {
            return;
        }
        if spec.keys.is_single() {
            let (shard, key) = self.key();
            shard.sink.observers.locality.see(&key);
        } else {
            for index in spec.keys.indexes(self.args) {
                let (shard, key) = self.key_at(index);
                shard.sink.observers.locality.see(&key);
            }
        }
        if self.shards[0].sink.observers.heat.samples() {
            self.count_keys(spec);
        }
    }

    #[cold]
    fn count_keys(&mut self, spec: &Spec) {
        let now_ms = self.now_ms;
        for index in spec.keys.indexes(self.args).take(MAX_SAMPLED_KEYS) {
            let (shard, key) = self.key_at(index);
            shard.sink.observers.heat.count(&key, SAMPLE_WEIGHT, false, now_ms);
        }
    }
}

/// Replies as `GETPTTL` does, and then whether the cluster's `ack` setting allows a copy.
fn get(call: &mut Call<'_, '_>, reply: &mut dyn Reply) -> Result {
    let (local_reads, now_ms) = (at_least(0, call.args[2], NOT_A_COUNT)?, call.now_ms);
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

/// Replies with a row for each, hottest first: uses a second, the local ones among them, database, key and node.
fn list<'a>(node: &'a Arc<Node>, session: &'a mut Session, args: &'a [Bytes]) -> Awaited<'a> {
    Box::pin(async move {
        let count = match args {
            [_] => DEFAULT_COUNT,
            [_, count] => at_least(1, count, NOT_A_COUNT)?,
            _ => return Err(Error::arity(LIST)),
        };
        let mut rows = own_rows(node);
        let answers = on_other_nodes(node, session, args).await;
        rows.extend(answers.into_iter().flat_map(Value::into_items).map(Value::into_items));
        rows.sort_by_key(|row| std::cmp::Reverse(row.first().and_then(Value::as_integer)));
        Ok(rows.into_iter().take(count).map(Value::from_iter).collect())
    })
}

fn own_rows(node: &Node) -> Vec<Vec<Value>> {
    let shards = node.replicator.keyspace.shards();
    let keys = shards.flat_map(|mut shard| shard.sink.observers.heat.hot_keys(clock::unix_ms()));
    let row = |HotKey { db, key, per_second, local_per_second }| {
        let numbers = [per_second.round() as i64, local_per_second.round() as i64, db.into()].map(ValueKind::Integer);
        let names = [key.into(), node.config.name.clone().into()].map(ValueKind::Data);
        numbers.into_iter().chain(names).map(Value::from).collect()
    };
    keys.map(row).collect()
}
