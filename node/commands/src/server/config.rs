//! The settings that Redis's clients and tools ask for.

use std::sync::Arc;

use ringcache_base::{Error, Front, Reply, Result, excerpt, glob};
use ringcache_cluster::Views;
use ringcache_proto::v1::Value;
use ringcache_proto::v1::value::Kind;
use ringcache_store::DATABASES;

use crate::args::{integer, is};
use crate::handler::rows::*;
use crate::handler::{Configure, Context, Flags, NodeInfo, Request};
use crate::keys::scan::checked_pattern;

#[rustfmt::skip]
pub(crate) static GROUP: Group = Group { title: "Server", rows: &[
    local_with("config|get", -3, Flags::NO_SCRIPT, given!(config_get; node, views), "pattern..."),
    waiting("config|set", -4, NONE, awaited!(config_set; views, settings), "(notify-keyspace-events | maxmemory-policy | slowlog-log-slower-than | slowlog-max-len) value")
        .needs(Need::Admin),
    help("config|help"),
] };

const MAX_PATTERNS: usize = 256;
const NO_EVICTION: &str = "noeviction";

fn config_get(context: &mut Context<'_>, node: &NodeInfo, views: &Views, reply: &mut dyn Reply) -> Result {
    if context.args.len() > MAX_PATTERNS + 2 {
        return Err(Error::rejected(format!("ERR CONFIG GET takes at most {MAX_PATTERNS} patterns")));
    }
    let patterns = context.args[2..].iter().map(|pattern| checked_pattern(pattern).map(<[u8]>::to_ascii_lowercase));
    let patterns: Vec<Vec<u8>> = patterns.collect::<Result<_>>()?;
    let limits = views.limits();
    let disk = &node.disk;
    let mut settings: Vec<(&str, String)> = vec![
        ("maxmemory", node.max_memory.to_string()),
        ("maxmemory-policy", policy_of(views, context.session.db)),
        ("databases", DATABASES.to_string()),
        ("proto-max-bulk-len", limits.value_bytes.to_string()),
        ("maxclients", node.max_connections.to_string()),
        ("cluster-enabled", if context.session.front == Front::Cluster { "yes" } else { "no" }.into()),
        ("cluster-require-full-coverage", "no".into()),
        ("appendonly", if disk.has_log { "yes" } else { "no" }.into()),
        ("appendfsync", disk.fsync.into()),
        ("save", disk.snapshot_interval_s.map(|seconds| format!("{seconds} 1")).unwrap_or_default()),
        ("notify-keyspace-events", views.settings(|settings| settings.keyspace_events.to_string())),
        ("slowlog-log-slower-than", views.settings(|settings| settings.slow_us.map_or(-1, |us| us as i64)).to_string()),
        ("slowlog-max-len", views.settings(|settings| settings.slow_log_len).to_string()),
        ("timeout", "0".into()),
    ];
    settings.retain(|(name, _)| {
        patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes(), limits.pattern_cost) == Some(true))
    });
    reply.map(settings.len());
    settings.iter().flat_map(|(name, value)| [name, value.as_str()]).for_each(|word| reply.string(word));
    Ok(())
}

/// Returns the name of the eviction policy, as a connection that has selected this database experiences it.
pub(super) fn policy_of(views: &Views, db: u8) -> String {
    if views.layout().protected.contains(db) {
        NO_EVICTION.into()
    } else {
        views.settings(|settings| settings.eviction).to_string()
    }
}

/// Changes one of the few settings that applications and Redis's tools set by themselves. Only an operator can change
/// the others, with flags or `cachectl`.
async fn config_set(
    Request { args, session, .. }: Request<'_>,
    views: &Views,
    settings: &Arc<dyn Configure>,
) -> Result<Value> {
    let value = excerpt(&args[3], 128);
    let (name, value) = match args {
        [_, _, name, _] if is(name, "notify-keyspace-events") => ("notify-keyspace-events", value),
        // An application that sets up its own database must not change the policy of the whole cluster.
        [_, _, name, policy] if is(name, "maxmemory-policy") && views.layout().protected.contains(session.db) => {
            let refusal =
                format!("ERR database {0} does not evict; `cachectl db set {0} --evict yes` changes that", session.db);
            return if is(policy, NO_EVICTION) {
                Ok(Kind::Status("OK".into()).into())
            } else {
                Err(Error::rejected(refusal))
            };
        }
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
    settings.set(name, value).await?;
    Ok(Kind::Status("OK".into()).into())
}
