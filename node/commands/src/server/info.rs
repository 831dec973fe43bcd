//! The node's figures, under Redis's names.

use std::fmt::{Display, Write};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use ringcache_base::{Front, REDIS_VERSION, Reply, Result};
use ringcache_cluster::Views;
use ringcache_proto::v1::value::Kind;
use ringcache_proto::v1::{Routing, Value};
use ringcache_telemetry::{DiskStatus, Stats};

use super::config::policy_of;
use crate::handler::rows::*;
use crate::handler::{Context, NodeInfo, Request, Session, StatsSource, Storage};

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Server", rows: &[
    waiting("info", -1, NONE, awaited!(info; node, views, stats, storage), "[section...]"),
    local("time", 1, FAST, time, ""),
    local("role", 1, FAST, role, ""),
] };

/// On a connection whose commands are forwarded, the figures are sums over the nodes that answer. Otherwise they are
/// this node's own.
async fn info(
    Request { args, session, .. }: Request<'_>,
    node: &NodeInfo,
    views: &Views,
    source: &Arc<dyn StatsSource>,
    storage: &Arc<dyn Storage>,
) -> Result<Value> {
    let is_named = |name: &str| args[1..].iter().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let wants_all = args.len() == 1 || ["all", "default", "everything"].into_iter().any(is_named);
    let mut stats = source.own();
    // Health checks ask for these sections, and should not have to wait for other nodes.
    let local_section_count =
        ["server", "cluster", "replication", "persistence"].map(is_named).iter().filter(|&&named| named).count();
    if session.routing == Routing::Forward && (wants_all || local_section_count < args.len() - 1) {
        source.of_peers().await.iter().for_each(|peer| stats.add(peer));
        // A command is counted where it waits, since only that node knows at once when it has been answered.
        stats.blocked_clients = stats.blocked_clients.saturating_sub(stats.blocked_at_peers) + stats.blocked_for_peers;
    }
    let sections = sections(node, views, session, &stats, &storage.status())
        .into_iter()
        .filter(|(name, _)| wants_all || is_named(name));
    let sections: Vec<String> = sections.map(|(name, fields)| format!("# {name}\r\n{fields}")).collect();
    Ok(Kind::Text(sections.join("\r\n")).into())
}

fn sections(
    node: &NodeInfo,
    views: &Views,
    session: &Session,
    stats: &Stats,
    disk: &DiskStatus,
) -> [(&'static str, String); 9] {
    let is_cluster = session.front == Front::Cluster;
    let ports = &node.addresses;
    let seconds = |us: u64| format!("{}.{:06}", us / 1_000_000, us % 1_000_000);
    let keyspace = stats.databases.iter().filter(|(_, db)| db.keys > 0);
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
        ("used_memory_unevictable", &stats.unevictable_bytes),
        ("no_evict_quota", &stats.no_evict_quota_bytes),
        ("mem_clients_normal", &stats.client_bytes),
        ("maxmemory_policy", &policy_of(views, session.db)),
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
        ("cross_slot_errors", &stats.databases.iter().map(|(_, db)| db.cross_slot_errors).sum::<u64>()),
        ("split_transactions", &stats.databases.iter().map(|(_, db)| db.split_transactions).sum::<u64>()),
    ]);
    [
        ("Server", server),
        ("Clients", fields(&[("connected_clients", &stats.connections), ("blocked_clients", &stats.blocked_clients)])),
        ("Memory", memory),
        ("Persistence", persistence(node.disk.has_log, disk, stats)),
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

fn persistence(has_log: bool, disk: &DiskStatus, stats: &Stats) -> String {
    let status = |has_failed: bool| if has_failed { "err" } else { "ok" };
    fields(&[
        ("loading", &u8::from(disk.loaded_percent.is_some())),
        ("loading_loaded_perc", &disk.loaded_percent.unwrap_or(100)),
        ("rdb_bgsave_in_progress", &u8::from(disk.is_saving)),
        ("rdb_last_save_time", &disk.saved_at_s),
        ("rdb_last_bgsave_status", &status(disk.has_snapshot_failed)),
        ("aof_enabled", &u8::from(has_log)),
        ("aof_last_write_status", &status(disk.has_log_failed)),
        ("aof_base_size", &disk.snapshot_bytes),
        ("aof_current_size", &(disk.snapshot_bytes + disk.log_bytes)),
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

/// Formats a size as Redis does, such as `1.50M`.
fn human(bytes: u64) -> String {
    match (bytes.max(1).ilog2() / 10).min(4) {
        0 => format!("{bytes}B"),
        power => {
            format!("{:.2}{}", bytes as f64 / (1u64 << (10 * power)) as f64, ["K", "M", "G", "T"][power as usize - 1])
        }
    }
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
