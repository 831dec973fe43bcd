//! The node's figures and settings, under Redis's names.

use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{ErrorCode, Routing};
use ringcache_store::{DATABASES, Eviction};

use super::args::{integer, is};
use super::error::excerpt;
use super::rows::*;
use super::scan::checked_pattern;
use super::spec::Awaited;
use super::{Context, Error, Flags, Front, REDIS_VERSION, Reply, Result, Session, glob};
use crate::cluster::{Edit, Order};
use crate::control::EditError;
use crate::node::Node;
use crate::telemetry::Stats;

#[rustfmt::skip]
pub(super) static GROUP: Group = Group { title: "Server", rows: &[
    waiting("info", -1, NONE, info, "[section...]"),
    local("time", 1, FAST, time, ""),
    local("role", 1, FAST, role, ""),
    local("config|get", -3, Flags::NO_SCRIPT, config_get, "pattern..."),
    waiting("config|set", -4, NONE, config_set, "(notify-keyspace-events | maxmemory-policy | slowlog-log-slower-than | slowlog-max-len) value")
        .needs(Need::Admin),
    help("config|help"),
] };

const MAX_PATTERNS: usize = 256;

/// Where commands are forwarded, the figures are sums over the nodes that answer. Otherwise they are this node's.
fn info<'a>(node: &'a Arc<Node>, session: &'a mut Session, args: &'a [Bytes]) -> Awaited<'a> {
    Box::pin(async move {
        let is_named = |name: &str| args[1..].iter().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
        let wants_all = args.len() == 1 || ["all", "default", "everything"].into_iter().any(is_named);
        let mut stats = Stats::of(node);
        // Health checks ask for these, and should not wait for other nodes.
        let is_local =
            ["server", "cluster", "replication", "persistence"].map(is_named).iter().filter(|&&named| named).count();
        if session.routing == Routing::Forward && (wants_all || is_local < args.len() - 1) {
            Stats::of_peers(node).await.values().for_each(|peer| stats.add(peer));
        }
        let sections =
            sections(node, session.front, &stats).into_iter().filter(|(name, _)| wants_all || is_named(name));
        let sections: Vec<String> = sections.map(|(name, fields)| format!("# {name}\r\n{fields}")).collect();
        Ok(Kind::Text(sections.join("\r\n")).into())
    })
}

fn sections(node: &Node, front: Front, stats: &Stats) -> [(&'static str, String); 9] {
    let (is_cluster, ports) = (front == Front::Cluster, &node.addresses);
    let seconds = |us: u64| format!("{}.{:06}", us / 1_000_000, us % 1_000_000);
    let keyspace = (0..).zip(stats.databases).filter(|(_, db): &(u8, _)| db.keys > 0);
    let keyspace =
        keyspace.map(|(index, db)| format!("db{index}:keys={},expires={},avg_ttl=0\r\n", db.keys, db.expiring));
    let server = fields(&[
        ("redis_version", &REDIS_VERSION),
        ("ringcache_version", &env!("CARGO_PKG_VERSION")),
        ("server_name", &"ringcache"),
        ("redis_mode", &if is_cluster { "cluster" } else { "standalone" }),
        ("os", &std::env::consts::OS),
        ("arch_bits", &usize::BITS),
        ("process_id", &std::process::id()),
        ("run_id", &format!("{:040x}", node.run_id)),
        ("tcp_port", &if is_cluster { ports.redis_cluster_port } else { ports.redis_port }),
        ("uptime_in_seconds", &(stats.uptime_ms / 1000)),
        ("uptime_in_days", &(stats.uptime_ms / 86_400_000)),
    ]);
    let memory = fields(&[
        ("used_memory", &stats.used_memory_bytes),
        ("used_memory_human", &human(stats.used_memory_bytes)),
        ("used_memory_rss", &stats.resident_bytes),
        ("used_memory_rss_human", &human(stats.resident_bytes)),
        ("maxmemory", &stats.max_memory_bytes),
        ("maxmemory_human", &human(stats.max_memory_bytes)),
        ("used_memory_pinned", &stats.pinned_bytes),
        ("mem_clients_normal", &stats.client_bytes),
        ("maxmemory_policy", &policy(node)),
        (
            "mem_fragmentation_ratio",
            &format!("{:.2}", stats.resident_bytes as f64 / stats.used_memory_bytes.max(1) as f64),
        ),
    ]);
    let work = fields(&[
        ("total_connections_received", &stats.accepted_connections),
        ("total_commands_processed", &stats.commands),
        ("expired_keys", &stats.expired_keys),
        ("expired_subkeys", &stats.expired_elements),
        ("evicted_keys", &stats.evicted_keys),
        ("evicted_subkeys", &stats.evicted_elements),
        ("sync_full", &stats.fetched_slots),
        ("sync_partial_ok", &stats.kept_slots),
        ("keyspace_hits", &stats.hits),
        ("keyspace_misses", &stats.misses),
    ]);
    [
        ("Server", server),
        ("Clients", fields(&[("connected_clients", &stats.connections), ("blocked_clients", &stats.blocked_clients)])),
        ("Memory", memory),
        ("Persistence", persistence(node, stats)),
        ("Stats", work),
        ("Replication", fields(&[("role", &"master"), ("connected_slaves", &0)])),
        (
            "CPU",
            fields(&[("used_cpu_sys", &seconds(stats.system_cpu_us)), ("used_cpu_user", &seconds(stats.user_cpu_us))]),
        ),
        ("Cluster", fields(&[("cluster_enabled", &u8::from(is_cluster))])),
        ("Keyspace", keyspace.collect()),
    ]
}

fn persistence(node: &Node, stats: &Stats) -> String {
    let (disk, status) = (&node.persistence, |has_failed: bool| if has_failed { "err" } else { "ok" });
    fields(&[
        ("loading", &u8::from(disk.loaded_percent().is_some())),
        ("loading_loaded_perc", &disk.loaded_percent().unwrap_or(100)),
        ("rdb_bgsave_in_progress", &u8::from(disk.is_saving())),
        ("rdb_last_save_time", &disk.saved_at_s.load(Relaxed)),
        ("rdb_last_bgsave_status", &status(disk.has_snapshot_failed.load(Relaxed))),
        ("aof_enabled", &u8::from(disk.options.mode.has_log())),
        ("aof_last_write_status", &status(disk.durability.has_failed.load(Relaxed))),
        ("aof_base_size", &disk.snapshot_bytes.load(Relaxed)),
        ("aof_current_size", &(disk.snapshot_bytes.load(Relaxed) + disk.log_bytes.load(Relaxed))),
        ("disk_errors", &stats.disk_errors),
        ("disk_failure", &stats.disk_failure.as_deref().unwrap_or_default().replace(char::is_control, " ")),
    ])
}

fn fields(fields: &[(&str, &dyn Display)]) -> String {
    fields.iter().fold(String::new(), |mut text, (name, value)| {
        let _ = write!(text, "{name}:{value}\r\n");
        text
    })
}

/// A size as Redis writes it, such as `1.50M`.
fn human(bytes: u64) -> String {
    match (bytes.max(1).ilog2() / 10).min(4) {
        0 => format!("{bytes}B"),
        power => {
            format!("{:.2}{}", bytes as f64 / (1u64 << (10 * power)) as f64, ["K", "M", "G", "T"][power as usize - 1])
        }
    }
}

fn policy(node: &Node) -> Eviction {
    node.settings(|settings| settings.eviction)
}

fn time(_: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    reply.array(2);
    reply.string(&now.as_secs().to_string());
    reply.string(&now.subsec_micros().to_string());
    Ok(())
}

fn role(_: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    reply.array(3);
    reply.string("master");
    reply.integer(0);
    reply.array(0);
    Ok(())
}

fn config_get(context: &mut Context<'_>, reply: &mut dyn Reply) -> Result {
    if context.args.len() > MAX_PATTERNS + 2 {
        return Err(Error::rejected(format!("ERR CONFIG GET takes at most {MAX_PATTERNS} patterns")));
    }
    let patterns = context.args[2..].iter().map(|pattern| checked_pattern(pattern).map(<[u8]>::to_ascii_lowercase));
    let patterns: Vec<Vec<u8>> = patterns.collect::<Result<_>>()?;
    let (limits, disk) = (context.node.limits(), context.node.persistence.options);
    let mut settings: Vec<(&str, String)> = vec![
        ("maxmemory", context.node.config.max_memory.to_string()),
        ("maxmemory-policy", policy(context.node).to_string()),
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
