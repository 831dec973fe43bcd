//! `SENTINEL`: enough of Redis Sentinel's protocol for a client to find a node that is up.
//!
//! Every node is both a sentinel and a master, and serves every key. So a client that is sent to the wrong node loses only
//! a hop, and no switch of masters needs to be announced.

use std::sync::Arc;

use ringcache_base::{Error, Front, Reply, Result};
use ringcache_cluster::{Member, Primary, View, Views};
use ringcache_proto::v1::ErrorCode;

use crate::handler::rows::*;
use crate::handler::{Context, Flags};

const SENTINEL: Flags = Flags::NO_SCRIPT;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Sentinel", rows: &[
    local_with("sentinel|get-master-addr-by-name", 3, SENTINEL, given!(master_address; views), "name"),
    local_with("sentinel|master", 3, SENTINEL, given!(master; views), "name"),
    local_with("sentinel|masters", 2, SENTINEL, given!(masters; views), ""),
    local_with("sentinel|sentinels", 3, SENTINEL, given!(sentinels; views), "name"),
    local("sentinel|replicas", 3, SENTINEL, replicas, "name"),
    local("sentinel|slaves", 3, SENTINEL, replicas, "name"),
    help("sentinel|help"),
] };

/// Any name that is no database's stands for any node. Only these are listed, and some clients accept no others.
const GENERAL_NAMES: [&str; 2] = ["mymaster", "ringcache"];

fn view(context: &Context<'_>, views: &Views) -> Result<Arc<View>> {
    if context.session.front == Front::Cluster {
        return Err(Error::fixed("ERR SENTINEL is answered on the plain port, and this is the cluster port"));
    }
    views.get().ok_or(Error::NOT_JOINED)
}

/// Returns the node that leads the whole database of this name, or else this node, or else any that is staying.
fn master_of<'a>(view: &'a View, name: &str) -> Result<&'a Member> {
    let map = &view.map;
    let home = map.databases.named(name).and_then(|db| view.layout.home_of(db));
    let preferred = home.map(|slot| map.slots.get(slot).primary).into_iter().chain([view.me]);
    let mut nodes = preferred.map(|node| map.member(node)).chain(map.nodes().map(|(_, member)| member));
    let none_up = || Error::new(ErrorCode::Unavailable, "CLUSTERDOWN No node is up".into());
    nodes.find(|member| member.is_staying()).ok_or_else(none_up)
}

fn master_address(context: &mut Context<'_>, views: &Views, reply: &mut dyn Reply) -> Result {
    let view = view(context, views)?;
    let addresses = &master_of(&view, &String::from_utf8_lossy(context.args[2]))?.profile.addresses;
    reply.array(2);
    reply.string(&addresses.host);
    reply.string(&addresses.redis_port.to_string());
    Ok(())
}

fn master(context: &mut Context<'_>, views: &Views, reply: &mut dyn Reply) -> Result {
    let view = view(context, views)?;
    let name = String::from_utf8_lossy(context.args[2]);
    describe(&view, &name, master_of(&view, &name)?, "master", reply);
    Ok(())
}

fn masters(context: &mut Context<'_>, views: &Views, reply: &mut dyn Reply) -> Result {
    let view = view(context, views)?;
    let general = GENERAL_NAMES.into_iter().filter(|name| view.map.databases.named(name).is_none());
    let given = view.map.databases.changed().map(|(_, database)| &*database.name).filter(|name| !name.is_empty());
    let numbered = view.layout.homes().map(|(db, _)| format!("db{db}"));
    let names: Vec<String> = general.chain(given).map(String::from).chain(numbered).collect();
    let nodes: Vec<&Member> = names.iter().map(|name| master_of(&view, name)).collect::<Result<_>>()?;
    reply.array(names.len());
    names.iter().zip(nodes).for_each(|(name, node)| describe(&view, name, node, "master", reply));
    Ok(())
}

fn sentinels(context: &mut Context<'_>, views: &Views, reply: &mut dyn Reply) -> Result {
    let view = view(context, views)?;
    reply.array(view.peers().count());
    view.peers().for_each(|(_, peer)| describe(&view, &Primary::id_of(&peer.profile.name), peer, "sentinel", reply));
    Ok(())
}

/// No replicas are listed, since a Redis client's reads always go to a primary. Clients then read from the master.
fn replicas(_: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    reply.array(0);
    Ok(())
}

fn describe(view: &View, name: &str, node: &Member, role: &str, reply: &mut dyn Reply) {
    let addresses = &node.profile.addresses;
    let others = view.peers().count();
    let fields: [(&str, &str); 8] = [
        ("name", name),
        ("ip", &addresses.host),
        ("port", &addresses.redis_port.to_string()),
        ("runid", &Primary::id_of(&node.profile.name)),
        ("flags", role),
        ("num-slaves", "0"),
        ("num-other-sentinels", &others.to_string()),
        ("quorum", &(others.div_ceil(2) + 1).to_string()),
    ];
    reply.map(fields.len());
    fields.into_iter().flat_map(<[&str; 2]>::from).for_each(|word| reply.string(word));
}
