//! What clients send to set up and check a connection.

use ringcache_access::{Access, Caller, Login};
use ringcache_base::{Error, Front, Protocol, REDIS_VERSION, Reply, Result, excerpt};
use ringcache_cluster::Views;

use super::login::{auth, log_in, login_of_auth, login_of_hello};
use super::pubsub;
use crate::args::{Args, Keyword, database, integer};
use crate::handler::rows::*;
use crate::handler::{Context, Flags};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Connection", rows: &[
    local("ping", -1, FAST.union(Flags::WHILE_SUBSCRIBED), ping, "[message]"),
    local("echo", 2, FAST, echo, "message"),
    local_with("hello", -1, SESSION.union(Flags::NO_TRANSACTION), given!(hello; access), "[version [AUTH user password] [SETNAME name]]")
        .needs(Need::Nothing).logs_in_with(login_of_hello),
    local_with("auth", -2, SESSION.union(Flags::NO_TRANSACTION), given!(auth; access), "[user] password")
        .needs(Need::Nothing).logs_in_with(login_of_auth),
    local_with("select", 2, SESSION.union(Flags::SELECTS_DATABASE), given!(select; views), "database"),
    local_with("reset", 1, SESSION.union(Flags::UNQUEUED).union(Flags::WHILE_SUBSCRIBED), given!(reset; access), "").needs(Need::Nothing),
    local("quit", -1, SESSION.union(Flags::UNQUEUED).union(Flags::WHILE_SUBSCRIBED), quit, "").needs(Need::Nothing),
    local("readonly", 1, SESSION, accept, ""),
    local("readwrite", 1, SESSION, accept, ""),
    local("asking", 1, SESSION, accept, ""),
    local("client|id", 2, CLIENT, client_id, ""),
    local("client|getname", 2, CLIENT, client_get_name, ""),
    local("client|setname", 3, CLIENT, client_set_name, "name"),
    local("client|setinfo", 4, CLIENT, client_set_info, "LIB-NAME name | LIB-VER version"),
    local("client|no-evict", 3, CLIENT, client_no_evict, "ON | OFF"),
] };

const MAX_LABEL_BYTES: usize = 1024;

fn ping(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    match context.args {
        [_] | [_, _] if context.session.is_only_listening() => {
            reply.array(2);
            reply.string("pong");
            reply.data(context.args.get(1).copied().unwrap_or_default());
        }
        [_] => reply.status("PONG"),
        [_, message] => reply.data(message),
        _ => return Err(Error::arity("ping")),
    }
    Ok(())
}

fn echo(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    reply.data(context.args[1]);
    Ok(())
}

fn hello(context: &mut Context<'_>, access: &Access, reply: &mut dyn Reply) -> Result {
    let not_a_version = Error::fixed("ERR Protocol version is not an integer or out of range");
    let protocol = match context.args.get(1).map(|version| integer(version)).transpose().map_err(|_| not_a_version)? {
        None => context.session.protocol,
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        Some(_) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
    };
    let mut args = Args::new(context.args.get(2..).unwrap_or_default());
    let mut name = None;
    let mut login = None;
    while let Ok(option) = args.value() {
        let bad = |_| Error::rejected(format!("ERR Syntax error in HELLO option '{}'", excerpt(option, 128)));
        match Keyword::new(option).as_bytes() {
            b"AUTH" => login = Some(Login(Some(args.value().map_err(bad)?), args.value().map_err(bad)?)),
            b"SETNAME" => name = Some(parse_label(args.value().map_err(bad)?, "Client names")?),
            _ => return Err(bad(Error::SYNTAX)),
        }
    }
    if let Some(login) = login {
        log_in(context.session, access, login)?;
    }
    let session = &mut *context.session;
    if matches!(session.caller, Caller::Anonymous) {
        return Err(Error::NO_LOGIN);
    }
    session.protocol = protocol;
    if let Some(name) = name {
        session.name = name;
    }
    reply.switch_protocol(protocol);
    reply.map(7);
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| reply.string(word));
    reply.integer(protocol_number(protocol));
    reply.string("id");
    reply.integer(session.id as i64);
    let mode = if session.front == Front::Cluster { "cluster" } else { "standalone" };
    ["mode", mode, "role", "master", "modules"].iter().for_each(|word| reply.string(word));
    reply.array(0);
    Ok(())
}

fn select(context: &mut Context<'_>, views: &Views, reply: &mut dyn Reply) -> Result {
    let db = database(context.args[1])?;
    views.layout().check_level(db)?;
    context.session.db = db;
    reply.ok();
    Ok(())
}

fn reset(context: &mut Context<'_>, access: &Access, reply: &mut dyn Reply) -> Result {
    let session = &mut *context.session;
    pubsub::stop_listening(session, reply);
    session.transaction = None;
    session.tracking = None;
    session.caller = access.caller_before_login();
    session.db = 0;
    session.protocol = Protocol::Resp2;
    session.name = String::new();
    reply.switch_protocol(Protocol::Resp2);
    reply.status("RESET");
    Ok(())
}

fn quit(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    context.session.quitting = true;
    accept(context, reply)
}

/// Replies `OK`. That is all that `READONLY`, `READWRITE` and `ASKING` need, since Redis clients are shown only
/// primaries, and moving a slot never causes an `ASK` redirect.
fn accept(_: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    reply.ok();
    Ok(())
}

/// Accepts `ON` and `OFF` and does nothing, since no connection is ever evicted.
fn client_no_evict(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    if matches!(Keyword::new(context.args[2]).as_bytes(), b"ON" | b"OFF") {
        accept(context, reply)
    } else {
        Err(Error::SYNTAX)
    }
}

fn client_id(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    reply.integer(context.session.id as i64);
    Ok(())
}

fn client_get_name(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    reply.data_or_null(Some(context.session.name.as_bytes()).filter(|name| !name.is_empty()));
    Ok(())
}

fn client_set_name(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    context.session.name = parse_label(context.args[2], "Client names")?;
    accept(context, reply)
}

fn client_set_info(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    let attribute = excerpt(context.args[2], 128);
    let Some(client) = context.session.client.clone() else { return accept(context, reply) };
    let info = &mut *client.info.lock();
    let field = match Keyword::new(context.args[2]).as_bytes() {
        b"LIB-NAME" => &mut info.library_name,
        b"LIB-VER" => &mut info.library_version,
        _ => return Err(Error::rejected(format!("ERR Unrecognized option '{attribute}'"))),
    };
    *field = parse_label(context.args[3], &attribute)?;
    accept(context, reply)
}

fn protocol_number(protocol: Protocol) -> i64 {
    if protocol == Protocol::Resp3 { 3 } else { 2 }
}

fn parse_label(text: &[u8], what: &str) -> Result<String> {
    if text.len() > MAX_LABEL_BYTES {
        return Err(Error::rejected(format!("ERR {what} cannot be longer than {MAX_LABEL_BYTES} bytes.")));
    }
    if !text.iter().all(u8::is_ascii_graphic) {
        return Err(Error::rejected(format!("ERR {what} cannot contain spaces, newlines or special characters.")));
    }
    Ok(String::from_utf8_lossy(text).into())
}
