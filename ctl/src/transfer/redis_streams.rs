//! Reads a stream of a live Redis into an export, with its groups, consumers and pending entries.

use std::collections::HashMap;

use redis::aio::MultiplexedConnection;
use redis::{FromRedisValue, RedisError, RedisResult, Value, cmd};
use ringcache_store::stream::{
    Activity, Counters, FieldsBuffer, NO_CONSUMER, Pending, Progress, StreamChange, StreamEntry, StreamId,
};
use ringcache_store::{Change, Export};

/// One reply is asked to hold this many entries, or pending entries.
const PAGE: usize = 1000;

type Bytes = Vec<u8>;

/// A reply of `XINFO`. An older server leaves some fields out.
struct Info(HashMap<String, Value>);

pub(super) struct StreamReader<'a> {
    pub(super) connection: MultiplexedConnection,
    pub(super) key: &'a [u8],
    pub(super) export: &'a mut Export,
    /// The server gives idle times, which are turned into times by this clock, so the server's own does not matter.
    pub(super) unix_ms: fn() -> u64,
}

impl StreamReader<'_> {
    /// Returns whether the stream exists.
    ///
    /// The stream may change meanwhile. Each group's position is read before its pending entries, and those before the
    /// entries, so an entry that was not acknowledged may be delivered twice by the copy but is never skipped.
    pub(super) async fn read(mut self) -> RedisResult<bool> {
        self.push(StreamChange::Create);
        let outcome = async {
            let groups = self.infos(cmd("XINFO").arg("GROUPS").arg(self.key)).await?;
            for (number, group) in (1..).zip(groups) {
                match self.read_group(number, &group).await {
                    // The group has been destroyed since it was listed.
                    Err(error) if error.code() == Some("NOGROUP") => {}
                    outcome => outcome?,
                }
            }
            self.read_entries().await
        };
        match outcome.await {
            Err(error) if error.detail() == Some("no such key") => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    async fn read_entries(&mut self) -> RedisResult<()> {
        let info = Info(self.ask(cmd("XINFO").arg("STREAM").arg(self.key)).await?);
        let last_id = parse_id(&info.required::<String>("last-generated-id")?)?;
        let max_deleted_id = info.optional::<String>("max-deleted-entry-id")?.as_deref().map(parse_id).transpose()?;
        let entries_added = info.optional("entries-added")?.unwrap_or(info.required("length")?);
        let max_deleted_id = max_deleted_id.unwrap_or_default();
        self.push(StreamChange::SetCounters(Counters { last_id, entries_added, max_deleted_id }));
        let (mut next, mut buffer) = (Some(StreamId::ZERO), FieldsBuffer::default());
        while let Some(first) = next.take() {
            let range = [first, last_id].map(|id| id.to_string());
            let page: Vec<Value> = self.ask(cmd("XRANGE").arg(self.key).arg(&range).arg("COUNT").arg(PAGE)).await?;
            for entry in page {
                let (id, words): (String, Vec<Bytes>) = redis::from_redis_value(entry)?;
                let id = parse_id(&id)?;
                let fields = buffer.encode(words.as_chunks().0).ok_or_else(|| unexpected("an entry has no fields"))?;
                self.push(StreamChange::PutEntry(StreamEntry { id, fields }));
                next = id.next();
            }
        }
        Ok(())
    }

    async fn read_group(&mut self, group: u64, info: &Info) -> RedisResult<()> {
        let name: Bytes = info.required("name")?;
        let consumers = self.infos(cmd("XINFO").arg("CONSUMERS").arg(self.key).arg(&name)).await?;
        let last_id = parse_id(&info.required::<String>("last-delivered-id")?)?;
        let progress = Progress { last_id, entries_read: info.optional("entries-read")? };
        self.push(StreamChange::PutGroup { group, name: &name, progress });
        let mut numbers: HashMap<Bytes, u64> = HashMap::new();
        for (consumer, info) in (1..).zip(consumers) {
            let name: Bytes = info.required("name")?;
            let seen_ms = self.time_before(info.required("idle")?).unwrap_or_default();
            let active_ms = info.optional("inactive")?.map_or(Some(seen_ms), |idle_ms| self.time_before(idle_ms));
            self.push(StreamChange::PutConsumer {
                group,
                consumer,
                name: &name,
                activity: Activity { seen_ms, active_ms },
            });
            numbers.insert(name, consumer);
        }
        let mut next = Some(StreamId::ZERO);
        while let Some(first) = next.take() {
            // An id above the group's position can be pending, if it was claimed by force or the group was moved back.
            let range = [first.to_string(), "+".into()];
            let page: Vec<Value> = self.ask(cmd("XPENDING").arg(self.key).arg(&name).arg(&range).arg(PAGE)).await?;
            let is_full = page.len() == PAGE;
            for row in page {
                let (id, owner, idle_ms, deliveries): (String, Bytes, i64, u64) = redis::from_redis_value(row)?;
                let id = parse_id(&id)?;
                // An entry is released if it was so there, or if its consumer is newer than the list of consumers.
                let (consumer, stamp) =
                    numbers.get(&owner).copied().zip(self.time_before(idle_ms)).unwrap_or((NO_CONSUMER, 0));
                self.push(StreamChange::PutPending { group, pending: Pending { id, consumer, stamp, deliveries } });
                next = id.next().filter(|_| is_full);
            }
        }
        Ok(())
    }

    /// Turns an idle time into a Unix time. A negative one means that there is none.
    fn time_before(&self, idle_ms: i64) -> Option<u64> {
        u64::try_from(idle_ms).ok().map(|idle_ms| (self.unix_ms)().saturating_sub(idle_ms))
    }

    fn push(&mut self, change: StreamChange<'_>) {
        self.export.push(Change::Stream { db: 0, key: self.key, change });
    }

    async fn ask<T: FromRedisValue>(&mut self, command: &redis::Cmd) -> RedisResult<T> {
        command.query_async(&mut self.connection).await
    }

    async fn infos(&mut self, command: &redis::Cmd) -> RedisResult<Vec<Info>> {
        Ok(self.ask::<Vec<HashMap<String, Value>>>(command).await?.into_iter().map(Info).collect())
    }
}

impl Info {
    fn optional<T: FromRedisValue>(&self, name: &str) -> RedisResult<Option<T>> {
        Ok(redis::from_redis_value_ref(self.0.get(name).unwrap_or(&Value::Nil))?)
    }

    fn required<T: FromRedisValue>(&self, name: &str) -> RedisResult<T> {
        self.optional(name)?.ok_or_else(|| unexpected("a reply of XINFO lacks a field"))
    }
}

fn parse_id(text: &str) -> RedisResult<StreamId> {
    let id = |(ms, sequence): (&str, &str)| Some(StreamId { ms: ms.parse().ok()?, sequence: sequence.parse().ok()? });
    text.split_once('-').and_then(id).ok_or_else(|| unexpected("an entry's id is not two numbers"))
}

fn unexpected(why: &'static str) -> RedisError {
    (redis::ErrorKind::UnexpectedReturnType, why).into()
}
