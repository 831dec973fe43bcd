//! Lists and closes connections: this node's, and on the plain port also the other nodes' Redis connections.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::OptionFuture;
use ringcache_base::{Error, Front, Protocol, Reply, Result, clock, excerpt};
use ringcache_cluster::Level;
use ringcache_net::{Client, ClientInfo, Clients, Port, SubscriptionCounts};
use ringcache_proto::v1::Value;
use ringcache_proto::v1::value::Kind;
use ringcache_pubsub::TopicKind;

use crate::args::{Args, Keyword, borrow, integer, is};
use crate::handler::rows::*;
use crate::handler::{Context, Flags, Request, Session};

/// These internal commands take the filters of `CLIENT LIST` and `CLIENT KILL`, and apply them to the Redis connections.
const LIST_STEP: &str = "ringcache.client.list";
const KILL_STEP: &str = "ringcache.client.kill";
const ADMIN: Flags = Flags::NO_SCRIPT.union(Flags::KEEPS_CACHING);

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Connection", rows: &[
    local("client|info", 2, CLIENT, info, ""),
    waiting("client|list", -2, ADMIN, awaited!(list; clients), "[TYPE type | ID id...]").needs(Need::Admin),
    waiting("client|kill", -3, ADMIN, awaited!(kill; clients), "address | (ID id | ADDR address | USER name | TYPE type | SKIPME yes/no)...")
        .needs(Need::Admin),
    local_with(LIST_STEP, -1, INTERNAL, given!(list_step; clients), "").since(Level::SECOND),
    local_with(KILL_STEP, -3, INTERNAL, given!(kill_step; clients), "").since(Level::SECOND),
] };

impl Session {
    /// Copies this session's name, database, protocol and subscription counts to where `CLIENT LIST` reads them.
    pub(crate) fn publish_info(&self) {
        let Some(client) = &self.client else { return };
        let info = &mut *client.info.lock();
        info.name.clone_from(&self.name);
        info.db = self.db;
        info.is_resp3 = self.protocol == Protocol::Resp3;
        let count = |kind: TopicKind| self.subscriber.as_ref().map_or(0, |subscriber| subscriber.names(kind).len());
        info.subscriptions = SubscriptionCounts {
            channels: count(TopicKind::Channel),
            patterns: count(TopicKind::Pattern),
            sharded: count(TopicKind::Sharded),
            monitors: count(TopicKind::Commands),
        };
    }
}

fn info(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    reply.text(&context.session.client.iter().map(|client| describe(client)).collect::<String>());
    Ok(())
}

async fn list(request: Request<'_>, clients: &Clients) -> Result<Value> {
    let filters = &request.args[2..];
    let mut text = list_among(clients.of_data_ports(), &borrow(filters))?;
    for answer in on_other_nodes(&request, LIST_STEP, filters).await {
        if let Some(Kind::Text(lines)) = answer.kind {
            text += &lines;
        }
    }
    Ok(Kind::Text(text).into())
}

fn list_step(context: &mut Context<'_>, clients: &Clients, reply: &mut dyn Reply) -> Result {
    reply.text(&list_among(of_redis_ports(clients), &context.args[1..])?);
    Ok(())
}

async fn kill(request: Request<'_>, clients: &Clients) -> Result<Value> {
    let is_bare = request.args.len() == 3;
    let by_address = ["ADDR".into(), request.args[2].clone(), "SKIPME".into(), "no".into()];
    let filters = if is_bare { &by_address[..] } else { &request.args[2..] };
    let own = kill_among(clients.of_data_ports(), &borrow(filters), request.session)?;
    let count =
        own + on_other_nodes(&request, KILL_STEP, filters).await.iter().filter_map(Value::as_integer).sum::<i64>();
    match (is_bare, count) {
        (true, 0) => Err(Error::fixed("ERR No such client")),
        (true, _) => Ok(Kind::Status("OK".into()).into()),
        (false, count) => Ok(Kind::Integer(count).into()),
    }
}

fn kill_step(context: &mut Context<'_>, clients: &Clients, reply: &mut dyn Reply) -> Result {
    reply.integer(kill_among(of_redis_ports(clients), &context.args[1..], context.session)?);
    Ok(())
}

/// The plain ports together stand for one Redis. Applications find their workers there by the names of their connections.
fn on_other_nodes<'a>(
    request: &Request<'a>,
    step: &'static str,
    filters: &[Bytes],
) -> impl Future<Output = Vec<Value>> + use<'a> {
    let answers =
        (request.session.front == Front::Plain).then(|| request.router.broadcast([&[step.into()], filters].concat()));
    OptionFuture::from(answers).map(Option::unwrap_or_default)
}

fn of_redis_ports(clients: &Clients) -> Vec<Arc<Client>> {
    clients.of_data_ports().into_iter().filter(|client| client.port == Port::Redis).collect()
}

fn list_among(mut clients: Vec<Arc<Client>>, filters: &[&[u8]]) -> Result<String> {
    match filters {
        [] => {}
        [option, name] if is(option, "type") => keep_type(&mut clients, name)?,
        [option, ids @ ..] if is(option, "id") && !ids.is_empty() => {
            let mut ids: Vec<i64> = ids.iter().map(|id| integer(id)).collect::<Result<_>>()?;
            ids.sort_unstable();
            clients.retain(|client| ids.binary_search(&(client.id as i64)).is_ok());
        }
        _ => return Err(Error::SYNTAX),
    }
    Ok(clients.iter().map(|client| describe(client)).collect())
}

/// Closes the connections that pass the filters, and returns how many there were.
fn kill_among(mut clients: Vec<Arc<Client>>, words: &[&[u8]], session: &mut Session) -> Result<i64> {
    const MAX_WORDS: usize = 16;
    let mut args = Args::new(words);
    let mut spares_itself = true;
    if words.len() > MAX_WORDS {
        return Err(Error::SYNTAX);
    }
    while let Some(keyword) = args.keyword() {
        match (keyword.as_bytes(), args.value()?) {
            (b"ID", id) => integer(id).map(|id| clients.retain(|client| client.id as i64 == id))?,
            (b"ADDR", address) => clients.retain(|client| client.address.to_string().as_bytes() == address),
            (b"USER", name) => clients.retain(|client| client.info.lock().user_name().as_bytes() == name),
            (b"TYPE", name) => keep_type(&mut clients, name)?,
            (b"SKIPME", answer) if is(answer, "yes") || is(answer, "no") => spares_itself = is(answer, "yes"),
            _ => return Err(Error::SYNTAX),
        }
    }
    clients.retain(|client| !(spares_itself && client.id == session.id));
    for client in &clients {
        if client.id == session.id { session.quitting = true } else { client.hang_up("CLIENT KILL") }
    }
    Ok(clients.len() as i64)
}

fn keep_type(clients: &mut Vec<Arc<Client>>, name: &[u8]) -> Result {
    let listens = |client: &Client| client.info.lock().subscriptions.of_channels() > 0;
    match Keyword::new(name).as_bytes() {
        b"NORMAL" => clients.retain(|client| !listens(client)),
        b"PUBSUB" => clients.retain(|client| listens(client)),
        b"MASTER" | b"REPLICA" | b"SLAVE" => clients.clear(),
        _ => return Err(Error::rejected(format!("ERR Unknown client type '{}'", excerpt(name, 128)))),
    }
    Ok(())
}

fn describe(client: &Client) -> String {
    let info = client.info.lock();
    let now = clock::monotonic();
    let ClientInfo { name, library_name, library_version, db, subscriptions, .. } = &*info;
    let SubscriptionCounts { channels: sub, patterns: psub, sharded: ssub, monitors } = subscriptions;
    let flags = match (monitors, subscriptions.of_channels()) {
        (1.., _) => 'O',
        (_, 1..) => 'P',
        _ => 'N',
    };
    let [age, idle] = [client.opened_at, client.used_at.load(Relaxed)].map(|at| now.saturating_sub(at) / 1000);
    format!(
        "id={} addr={} name={name} age={age} idle={idle} flags={flags} db={db} sub={sub} psub={psub} ssub={ssub} \
         multi=-1 tot-mem={} user={} resp={} lib-name={} lib-ver={library_version}\n",
        client.id,
        client.address,
        client.held_bytes(),
        info.user_name().replace(' ', "_"),
        2 + u8::from(info.is_resp3),
        if client.port == Port::Grpc { "grpc" } else { library_name },
    )
}
