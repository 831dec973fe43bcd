//! Listing and closing this node's Redis and gRPC connections.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ringcache_base::{Error, Protocol, Reply, Result, clock, excerpt};
use ringcache_net::{Client, ClientInfo, Clients, Port, SubscriptionCounts};
use ringcache_pubsub::TopicKind;

use crate::args::{Args, Keyword, integer, is};
use crate::handler::rows::*;
use crate::handler::{Context, Flags, Session};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Connection", rows: &[
    local("client|info", 2, CLIENT, info, ""),
    local_with("client|list", -2, Flags::NO_SCRIPT.union(Flags::KEEPS_CACHING), given!(list; clients), "[TYPE type | ID id...]").needs(Need::Admin),
    local_with("client|kill", -3, Flags::NO_SCRIPT.union(Flags::KEEPS_CACHING), given!(kill; clients), "address | (ID id | ADDR address | USER name | TYPE type | SKIPME yes/no)...")
        .needs(Need::Admin),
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

fn list(context: &mut Context<'_>, clients: &Clients, reply: &mut dyn Reply) -> Result {
    let mut clients = clients.of_data_ports();
    match &context.args[2..] {
        [] => {}
        [option, name] if is(option, "type") => keep_type(&mut clients, name)?,
        [option, ids @ ..] if is(option, "id") && !ids.is_empty() => {
            let mut ids: Vec<i64> = ids.iter().map(|id| integer(id)).collect::<Result<_>>()?;
            ids.sort_unstable();
            clients.retain(|client| ids.binary_search(&(client.id as i64)).is_ok());
        }
        _ => return Err(Error::SYNTAX),
    }
    reply.text(&clients.iter().map(|client| describe(client)).collect::<String>());
    Ok(())
}

fn kill(context: &mut Context<'_>, clients: &Clients, reply: &mut dyn Reply) -> Result {
    const MAX_WORDS: usize = 16;
    let by_address = [b"ADDR", context.args[2]];
    let is_bare = context.args.len() == 3;
    let words = if is_bare { &by_address[..] } else { &context.args[2..] };
    let mut args = Args::new(words);
    let mut spares_itself = !is_bare;
    let mut clients = clients.of_data_ports();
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
    clients.retain(|client| !(spares_itself && client.id == context.session.id));
    for client in &clients {
        if client.id == context.session.id { context.session.quitting = true } else { client.hang_up("CLIENT KILL") }
    }
    match (is_bare, clients.len()) {
        (true, 0) => return Err(Error::fixed("ERR No such client")),
        (true, _) => reply.ok(),
        (false, count) => reply.integer(count as i64),
    }
    Ok(())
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
