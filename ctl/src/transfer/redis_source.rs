//! Reads the keys of a live Redis or Redis Cluster, with ordinary commands.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, ConnectionAddr, ConnectionInfo, FromRedisValue, RedisResult, TlsCertificates, cmd};
use ringcache_store::{Change, Element, Export, Kind};

use super::redis_streams::StreamReader;

/// One reply is asked to hold this many keys or elements.
const PAGE: usize = 1000;

/// How to reach the servers.
pub(crate) struct Source {
    pub(crate) info: ConnectionInfo,
    pub(crate) authorities: Option<Vec<u8>>,
    pub(crate) timeout: Duration,
}

/// One database of one server.
pub(crate) struct Part {
    address: ConnectionAddr,
    pub(crate) db: i64,
    pub(crate) keys: u64,
}

/// What reading one key gave.
pub(crate) enum Found {
    Value(Bytes),
    Gone,
    /// The key's type, which has this name, cannot be imported.
    Unsupported(String),
}

/// The collections that are read with a cursor, by what each element of a reply is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scan {
    Fields,
    Members,
    ScoredMembers,
}

#[derive(Clone)]
pub(crate) struct Database(MultiplexedConnection);

impl Source {
    pub(crate) async fn parts(&self) -> RedisResult<Vec<Part>> {
        let (seed, mut parts) = (self.info.addr().clone(), Vec::new());
        let server = self.connect(&seed, 0).await?;
        let addresses = match server.ask::<String>(cmd("INFO").arg("cluster")).await?.contains("cluster_enabled:1") {
            true => server
                .ask::<String>(cmd("CLUSTER").arg("NODES"))
                .await?
                .lines()
                .filter_map(|line| primary(line, &seed))
                .collect(),
            false => vec![seed],
        };
        for address in addresses {
            let keyspace: String = self.connect(&address, 0).await?.ask(cmd("INFO").arg("keyspace")).await?;
            parts.extend(keyspace.lines().filter_map(|line| {
                let (db, counts) = line.strip_prefix("db")?.split_once(":keys=")?;
                Some(Part {
                    address: address.clone(),
                    db: db.parse().ok()?,
                    keys: counts.split(',').next()?.parse().ok()?,
                })
            }));
        }
        Ok(parts)
    }

    pub(crate) async fn open(&self, part: &Part) -> RedisResult<Database> {
        self.connect(&part.address, part.db).await
    }

    /// The server and the database that the URL names.
    pub(crate) async fn open_named(&self) -> RedisResult<Database> {
        self.connect(self.info.addr(), self.info.redis_settings().db()).await
    }

    async fn connect(&self, address: &ConnectionAddr, db: i64) -> RedisResult<Database> {
        let settings = self.info.redis_settings().clone().set_db(db);
        let info = self.info.clone().set_addr(address.clone()).set_redis_settings(settings);
        let client = match self.authorities.clone() {
            None => redis::Client::open(info)?,
            root_cert => redis::Client::build_with_tls(info, TlsCertificates { client_tls: None, root_cert })?,
        };
        let config = AsyncConnectionConfig::new().set_connection_timeout(Some(self.timeout));
        let config = config.set_response_timeout(Some(self.timeout.max(Duration::from_secs(60))));
        client.get_multiplexed_async_connection_with_config(&config).await.map(Database)
    }
}

/// The address in a line of `CLUSTER NODES`, if that node leads slots.
fn primary(line: &str, seed: &ConnectionAddr) -> Option<ConnectionAddr> {
    let [_, names, flags, _, _, _, _, _, _slots, ..] = line.split(' ').collect::<Vec<&str>>()[..] else { return None };
    let (ip, own_port) = names.split(['@', ',']).next()?.rsplit_once(':')?;
    let name = names.split(',').nth(1).filter(|name| !name.is_empty()).unwrap_or(ip);
    let mut address = seed.clone();
    if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } = &mut address
        && !flags.contains("myself")
    {
        (*host, *port) = (name.into(), own_port.parse().ok()?);
    }
    flags.contains("master").then_some(address)
}

impl Database {
    async fn ask<T: FromRedisValue>(&self, command: &redis::Cmd) -> RedisResult<T> {
        command.query_async(&mut self.0.clone()).await
    }

    /// Returns the next cursor, which is zero at the end, and some keys.
    pub(crate) async fn scan(&self, cursor: u64) -> RedisResult<(u64, Vec<Vec<u8>>)> {
        self.ask(cmd("SCAN").arg(cursor).arg("COUNT").arg(PAGE)).await
    }

    /// Reads one key with its deadlines. TTLs are read as time left, so the server's clock does not matter.
    pub(crate) async fn read(&self, key: &[u8]) -> RedisResult<Found> {
        let type_name: String = self.ask(cmd("TYPE").arg(key)).await?;
        if type_name == "none" {
            return Ok(Found::Gone);
        }
        let Some(kind) = Kind::ALL.into_iter().find(|kind| kind.name() == type_name) else {
            return Ok(Found::Unsupported(type_name));
        };
        let mut export = Export::default();
        let exists = match kind {
            Kind::String => self.read_string(key, &mut export).await?,
            Kind::List => self.read_list(key, &mut export).await?,
            Kind::Hash => self.read_elements(key, Scan::Fields, &mut export).await?,
            Kind::Set => self.read_elements(key, Scan::Members, &mut export).await?,
            Kind::SortedSet => self.read_elements(key, Scan::ScoredMembers, &mut export).await?,
            Kind::Stream => {
                StreamReader { connection: self.0.clone(), key, export: &mut export, unix_ms }.read().await?
            }
            Kind::Bloom | Kind::CountMin | Kind::Lock => return Ok(Found::Unsupported(type_name)),
        };
        let asked_ms = unix_ms();
        let Some(deadline_ms) = deadline(self.ask(cmd("PTTL").arg(key)).await?, asked_ms).filter(|_| exists) else {
            return Ok(Found::Gone);
        };
        if deadline_ms.is_some() {
            export.push(Change::Deadline { db: 0, key, deadline_ms });
        }
        Ok(Found::Value(export.into_bytes().into()))
    }

    /// Returns whether the key exists.
    async fn read_string(&self, key: &[u8], export: &mut Export) -> RedisResult<bool> {
        let Some(value) = self.ask::<Option<Vec<u8>>>(cmd("GET").arg(key)).await? else { return Ok(false) };
        export.push(Change::Put { db: 0, key, kind: Kind::String, value: &value, deadline_ms: None });
        Ok(true)
    }

    /// Reads a list in one piece, since its indexes can shift between requests. Returns whether it has any items.
    async fn read_list(&self, key: &[u8], export: &mut Export) -> RedisResult<bool> {
        let items: Vec<Vec<u8>> = self.ask(cmd("LRANGE").arg(key).arg(0).arg(-1)).await?;
        for value in &items {
            export.push(Change::PutElement {
                db: 0,
                key,
                kind: Kind::List,
                element: Element { value, ..Element::default() },
            });
        }
        Ok(!items.is_empty())
    }

    /// Reads a collection a page at a time. Returns whether it has any elements.
    async fn read_elements(&self, key: &[u8], scan: Scan, export: &mut Export) -> RedisResult<bool> {
        let (kind, command, words_per_element) = match scan {
            Scan::Fields => (Kind::Hash, "HSCAN", 2),
            Scan::Members => (Kind::Set, "SSCAN", 1),
            Scan::ScoredMembers => (Kind::SortedSet, "ZSCAN", 2),
        };
        let (mut cursor, mut exists): (u64, bool) = (0, false);
        loop {
            let words: Vec<Vec<u8>>;
            (cursor, words) = self.ask(cmd(command).arg(key).arg(cursor).arg("COUNT").arg(PAGE)).await?;
            let elements = words.chunks_exact(words_per_element);
            let asked_ms = unix_ms();
            let names: Vec<&Vec<u8>> = elements.clone().map(|words| &words[0]).collect();
            let ttls = if scan == Scan::Fields { self.field_ttls(key, &names).await? } else { Vec::new() };
            for (words, ttl_ms) in elements.zip(ttls.into_iter().chain(std::iter::repeat(-1))) {
                let Some(deadline_ms) = deadline(ttl_ms, asked_ms) else { continue };
                let element = Element { deadline_ms, ..Element::named(&words[0]) };
                let element = match scan {
                    Scan::Fields => Element { value: &words[1], ..element },
                    Scan::Members => element,
                    Scan::ScoredMembers => Element { order: Element::order_of(score(&words[1])?), ..element },
                };
                export.push(Change::PutElement { db: 0, key, kind, element });
                exists = true;
            }
            if cursor == 0 {
                return Ok(exists);
            }
        }
    }

    /// Returns the fields' TTLs, or an empty list if the server is older than Redis 7.4 and has no `HPTTL`.
    async fn field_ttls(&self, key: &[u8], fields: &[&Vec<u8>]) -> RedisResult<Vec<i64>> {
        if fields.is_empty() {
            return Ok(Vec::new());
        }
        match self.ask(cmd("HPTTL").arg(key).arg("FIELDS").arg(fields.len()).arg(fields)).await {
            Err(error) if error.detail().is_some_and(|detail| detail.starts_with("unknown command")) => Ok(Vec::new()),
            ttls => ttls,
        }
    }
}

fn score(text: &[u8]) -> RedisResult<f64> {
    let score = str::from_utf8(text).ok().and_then(|text| text.parse().ok()).filter(|score: &f64| !score.is_nan());
    score.ok_or_else(|| (redis::ErrorKind::UnexpectedReturnType, "a score is not a number").into())
}

/// Turns a reply of `PTTL` into an optional deadline. Returns `None` if the key or the field no longer exists.
fn deadline(ttl_ms: i64, asked_ms: u64) -> Option<Option<u64>> {
    (ttl_ms >= -1).then(|| u64::try_from(ttl_ms).ok().map(|ttl_ms| (asked_ms + ttl_ms).min(i64::MAX as u64)))
}

fn unix_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}
