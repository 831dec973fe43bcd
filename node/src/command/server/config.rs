//! The settings that Redis's clients and tools ask for.

use std::sync::Arc;

use bytes::Bytes;
use ringcache_base::{Error, Front, Reply, Result, excerpt, glob};
use ringcache_cluster::{Edit, Order};
use ringcache_proto::v1::ErrorCode;
use ringcache_proto::v1::value::Kind;
use ringcache_store::DATABASES;

use crate::command::args::{integer, is};
use crate::command::keys::scan::checked_pattern;
use crate::command::rows::*;
use crate::command::spec::Awaited;
use crate::command::{Context, Flags, Session};
use crate::control::EditError;
use crate::node::Node;

#[rustfmt::skip]
pub(in crate::command) static GROUP: Group = Group { title: "Server", rows: &[
    local("config|get", -3, Flags::NO_SCRIPT, config_get, "pattern..."),
    waiting("config|set", -4, NONE, config_set, "(notify-keyspace-events | maxmemory-policy | slowlog-log-slower-than | slowlog-max-len) value")
        .needs(Need::Admin),
    help("config|help"),
] };

const MAX_PATTERNS: usize = 256;

fn config_get(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    if context.args.len() > MAX_PATTERNS + 2 {
        return Err(Error::rejected(format!("ERR CONFIG GET takes at most {MAX_PATTERNS} patterns")));
    }
    let patterns = context.args[2..].iter().map(|pattern| checked_pattern(pattern).map(<[u8]>::to_ascii_lowercase));
    let patterns: Vec<Vec<u8>> = patterns.collect::<Result<_>>()?;
    let (limits, disk) = (context.node.limits(), context.node.persistence.options);
    let mut settings: Vec<(&str, String)> = vec![
        ("maxmemory", context.node.config.max_memory.to_string()),
        ("maxmemory-policy", context.node.settings(|settings| settings.eviction).to_string()),
        ("databases", DATABASES.to_string()),
        ("proto-max-bulk-len", limits.value_bytes.to_string()),
        ("maxclients", context.node.config.max_connections.to_string()),
        ("cluster-enabled", if context.session.front == Front::Cluster { "yes" } else { "no" }.into()),
        ("cluster-require-full-coverage", "no".into()),
        ("appendonly", if disk.mode.has_log() { "yes" } else { "no" }.into()),
        ("appendfsync", ["always", "everysec", "no"][disk.fsync as usize].into()),
        ("save", if disk.mode.has_timer() { format!("{} 1", disk.snapshot_interval.as_secs()) } else { String::new() }),
        ("notify-keyspace-events", context.node.settings(|settings| settings.keyspace_events.to_string())),
        ("slowlog-log-slower-than", context.node.settings(|it| it.slow_us.map_or(-1, |us| us as i64)).to_string()),
        ("slowlog-max-len", context.node.settings(|settings| settings.slow_log_len).to_string()),
        ("timeout", "0".into()),
    ];
    settings.retain(|(name, _)| {
        patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes(), limits.pattern_cost) == Some(true))
    });
    reply.map(settings.len());
    settings.iter().flat_map(|(name, value)| [name, value.as_str()]).for_each(|word| reply.string(word));
    Ok(())
}

/// Applications and Redis's tools set these by themselves. Every other setting is the operator's.
fn config_set<'a>(node: &'a Arc<Node>, _: &'a mut Session, args: &'a [Bytes]) -> Awaited<'a> {
    Box::pin(async move {
        let value = excerpt(&args[3], 128);
        let (name, value) = match args {
            [_, _, name, _] if is(name, "notify-keyspace-events") => ("notify-keyspace-events", value),
            [_, _, name, _] if is(name, "maxmemory-policy") => ("eviction", value),
            [_, _, name, _] if is(name, "slowlog-max-len") => ("slowlog-max-len", value),
            [_, _, name, us] if is(name, "slowlog-log-slower-than") => {
                ("slowlog-threshold", if integer(us)? < 0 { "never".into() } else { value + "us" })
            }
            _ => {
                return Err(Error::fixed(
                    "ERR CONFIG SET takes only notify-keyspace-events, maxmemory-policy or a slowlog setting: for the \
                     rest, use the node's flags, or cachectl config set",
                ));
            }
        };
        let (order, asking) = (Order::Configure { name: name.into(), value }, node.clone());
        match node.control.runtime.spawn(async move { asking.control.insist(Edit::Order(order)).await }).await {
            Ok(Ok(_)) => Ok(Kind::Status("OK".into()).into()),
            Ok(Err(EditError::Refused(why))) => Err(Error::rejected(format!("ERR CONFIG SET failed: {why}"))),
            _ => Err(Error::new(ErrorCode::OutcomeUnknown, "UNKNOWN the cluster has no leader at the moment".into())),
        }
    })
}
