//! `CLUSTER`: the map, as Redis Cluster clients expect it.
//!
//! Only primaries are listed. Every node is both a primary and a follower, and when one address appears in both roles,
//! some clients skip it in commands that go to all primaries.

use std::fmt::Write;
use std::sync::Arc;

use ringcache_base::{Error, Front, Reply, Result};
use ringcache_cluster::{Primary, View, Views};

use ringcache_proto::{SLOT_COUNT, slot_of};

use crate::handler::rows::*;
use crate::handler::{Context, NodeInfo};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Cluster", rows: &[
    local_with("cluster|info", 2, NONE, given!(info; views), ""),
    local_with("cluster|myid", 2, NONE, given!(my_id; node), ""),
    local("cluster|keyslot", 3, NONE, key_slot, "key"),
    local_with("cluster|slots", 2, NONE, given!(slots; views), ""),
    local_with("cluster|shards", 2, NONE, given!(shards; views), ""),
    local_with("cluster|nodes", 2, NONE, given!(nodes; views), ""),
    help("cluster|help"),
] };

fn check_enabled(context: &Context<'_>) -> Result {
    let disabled = Error::fixed("ERR This instance has cluster support disabled");
    if context.session.front == Front::Plain { Err(disabled) } else { Ok(()) }
}

fn view(context: &Context<'_>, views: &Views) -> Result<Arc<View>> {
    check_enabled(context)?;
    views.get().ok_or(Error::NOT_JOINED)
}

fn key_slot(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    check_enabled(context)?;
    reply.integer(slot_of(context.args[2]).into());
    Ok(())
}

fn my_id(context: &mut Context<'_>, node: &NodeInfo, reply: &mut dyn Reply) -> Result {
    check_enabled(context)?;
    reply.string(&Primary::id_of(&node.name));
    Ok(())
}

/// The state is `ok` even while some slots are not served, because clients that see `fail` give up on every slot.
fn info(context: &mut Context<'_>, views: &Views, reply: &mut dyn Reply) -> Result {
    let view = view(context, views)?;
    let unavailable = view.unavailable_slots();
    let version = view.map.version;
    let size = view.primaries().iter().filter(|primary| !primary.slots.is_empty()).count();
    reply.text(&format!(
        "cluster_state:ok\r\ncluster_slots_assigned:{SLOT_COUNT}\r\ncluster_slots_ok:{}\r\ncluster_slots_pfail:0\r\n\
         cluster_slots_fail:{unavailable}\r\ncluster_known_nodes:{}\r\ncluster_size:{size}\r\n\
         cluster_current_epoch:{version}\r\ncluster_my_epoch:{version}\r\n",
        usize::from(SLOT_COUNT) - unavailable,
        view.primaries().len(),
    ));
    Ok(())
}

fn slots(context: &mut Context<'_>, views: &Views, reply: &mut dyn Reply) -> Result {
    let view = view(context, views)?;
    let ranges = view.primaries().iter().flat_map(|primary| primary.slots.iter().map(move |slots| (slots, primary)));
    let mut ranges: Vec<_> = ranges.collect();
    ranges.sort_unstable_by_key(|(slots, _)| slots.start);
    reply.array(ranges.len());
    for (slots, primary) in ranges {
        reply.array(3);
        reply.integer(slots.start.into());
        reply.integer((slots.end - 1).into());
        reply.array(4);
        reply.string(&primary.addresses.host);
        reply.integer(primary.addresses.redis_cluster_port.into());
        reply.string(&primary.id);
        reply.map(0);
    }
    Ok(())
}

fn shards(context: &mut Context<'_>, views: &Views, reply: &mut dyn Reply) -> Result {
    let view = view(context, views)?;
    reply.array(view.primaries().len());
    for primary in view.primaries() {
        reply.map(2);
        reply.string("slots");
        reply.array(2 * primary.slots.len());
        primary.slots.iter().flat_map(|slots| [slots.start, slots.end - 1]).for_each(|slot| reply.integer(slot.into()));
        reply.string("nodes");
        reply.array(1);
        reply.map(7);
        ["id", &primary.id, "port"].iter().for_each(|word| reply.string(word));
        reply.integer(primary.addresses.redis_cluster_port.into());
        let host = &*primary.addresses.host;
        ["ip", host, "endpoint", host, "role", "master", "replication-offset"]
            .iter()
            .for_each(|word| reply.string(word));
        reply.integer(0);
        ["health", "online"].iter().for_each(|word| reply.string(word));
    }
    Ok(())
}

fn nodes(context: &mut Context<'_>, views: &Views, reply: &mut dyn Reply) -> Result {
    let view = view(context, views)?;
    let mut text = String::new();
    for Primary { incarnation, id, addresses, slots } in view.primaries() {
        let flags = if *incarnation == view.me { "myself,master" } else { "master" };
        let (host, port, bus) = (&addresses.host, addresses.redis_cluster_port, addresses.peer_port);
        let _ = write!(text, "{id} {host}:{port}@{bus} {flags} - 0 0 {} connected", incarnation.0);
        for slots in slots {
            let _ = if slots.len() == 1 {
                write!(text, " {}", slots.start)
            } else {
                write!(text, " {}-{}", slots.start, slots.end - 1)
            };
        }
        text.push('\n');
    }
    reply.text(&text);
    Ok(())
}
