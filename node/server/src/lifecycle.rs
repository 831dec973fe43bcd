//! Starts a node, and stops it.

use std::sync::Arc;
use std::time::Duration;

use ringcache_access::Access;
use ringcache_base::lock;
use ringcache_cluster::Addresses;
use ringcache_proto::size;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::signal::unix::SignalKind;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::config::Config;
use crate::handover::leave;
use crate::resp;
use crate::signals::{StopSignals, listen};
use crate::wiring::{self, RunningNode};

/// Requests in progress and open gRPC connections get this long to finish, once the slots have been handed over.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

/// Says why a node that has not failed is no longer running.
pub(crate) enum Ending {
    Stopped,
    /// The node has given up its identity, and is to join as a new one.
    MustRestart,
}

/// Runs a node until it is told to stop. The error is one line for a person.
pub(crate) fn run(config: Config, access: Arc<Access>) -> Result<Ending, String> {
    ringcache_telemetry::init_logging(config.log_level, config.log_format);
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let failed = |error: std::io::Error| format!("cannot start threads: {error}");
    let control = Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("control")
        .on_thread_start(|| {
            raise_priority();
            lock::forbid_on_this_thread();
        })
        .enable_all()
        .build()
        .map_err(failed)?;
    let data = match config.threads {
        1 => Builder::new_current_thread().on_thread_park(resp::before_waiting).enable_all().build(),
        threads => Builder::new_multi_thread().worker_threads(threads).thread_name("data").enable_all().build(),
    };
    let data: Runtime = data.map_err(failed)?;
    let result = data.block_on(serve(config, access, control.handle()));
    // The process is about to exit, which frees a large keyspace faster than dropping it would.
    std::mem::forget((data, control));
    result
}

async fn serve(mut config: Config, access: Arc<Access>, control_runtime: &Handle) -> Result<Ending, String> {
    let mut signals = StopSignals::new()?;
    let hangup = listen(SignalKind::hangup())?;
    // With a handler for SIGXFSZ, a write past the file size limit returns an error instead of killing the process.
    let _file_too_large = listen(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    let (sockets, addresses) = wiring::bind(&config, control_runtime)?;
    if config.name.is_empty() {
        config.name = addresses.grpc();
    }
    let control = wiring::start_control(&config, addresses, access.clone(), control_runtime).await?;
    log_startup(&config, &control.profile.addresses);
    let mut node = wiring::start(&config, control, access, sockets, hangup, control_runtime);
    if config.stop_with_stdin {
        stop_with_stdin(node.shutdown.stopping.clone());
    }
    tokio::select! {
        // A node that has lost an essential task exits, so that its followers take over.
        Some(ended) = node.essential_tasks.join_next() => return Err(ended.unwrap_or_else(|error| error.to_string())),
        () = node.control.found_rolled_back() => return start_over(node).await,
        () = signals.next() => {}
        () = node.shutdown.stopping.cancelled() => {}
    }
    stop(node, config.stop_timeout, signals).await.map(|()| Ending::Stopped)
}

/// Gives up the identity in a data directory that has been rolled back. The node may have voted, and have acknowledged
/// entries of the Raft log, without remembering it.
async fn start_over(node: RunningNode) -> Result<Ending, String> {
    tracing::warn!(
        "the data directory is an older copy than the one that this node last ran with, so the node joins again as a new \
         one"
    );
    node.replicator.freeze();
    node.control_task.abort();
    node.control.forget_identity().await.map_err(|error| format!("cannot reset the data directory: {error}"))?;
    node.persistence.set_files_aside("for that reason");
    Ok(Ending::MustRestart)
}

/// Hands the slots over, lets requests finish, and saves the keys.
async fn stop(node: RunningNode, stop_timeout: Duration, mut signals: StopSignals) -> Result<(), String> {
    let RunningNode { control, replicator, views, persistence, shutdown, control_task, grpc_task, mut essential_tasks } =
        node;
    // The essential tasks keep running until the process exits.
    essential_tasks.detach_all();
    tracing::info!("stopping");
    shutdown.stopping.cancel();
    tokio::select! {
        () = leave(&control, &replicator, &views, stop_timeout) => {}
        () = signals.next() => tracing::warn!("stopping at once, after a second signal"),
    }
    shutdown.closing.cancel();
    shutdown.requests.close();
    let _ = timeout(DRAIN_TIMEOUT, async { tokio::join!(grpc_task, shutdown.requests.wait()) }).await;
    // From here on the node must count as down, or it could be promoted for changes that it will not save.
    control_task.abort();
    replicator.freeze();
    let _ = timeout(DRAIN_TIMEOUT, control.shut_down()).await;
    tokio::select! {
        saved = persistence.finish() => saved?,
        () = signals.next() => return Err("stopped before the keys were saved, after another signal".into()),
    }
    tracing::info!("stopped");
    Ok(())
}

/// Raises the control thread's priority, if the process is allowed to, so that heartbeats get through on an overloaded
/// machine. This is done only on Linux, where each thread has its own priority.
fn raise_priority() {
    if cfg!(target_os = "linux") {
        let _ = rustix::process::setpriority_process(None, -10);
    }
}

fn stop_with_stdin(stopping: CancellationToken) {
    std::thread::spawn(move || {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        stopping.cancel();
    });
}

fn log_startup(config: &Config, addresses: &Addresses) {
    tracing::info!(
        name = config.name,
        grpc = addresses.grpc(),
        redis_port = addresses.redis_port,
        redis_cluster_port = addresses.redis_cluster_port,
        peer_port = addresses.peer_port,
        http_port = addresses.http_port,
        max_memory = size::format(config.max_memory),
        threads = config.threads,
        "ringcache {} is starting",
        env!("CARGO_PKG_VERSION"),
    );
    for warning in crate::config::ignored_variables() {
        tracing::warn!("a variable is ignored: {warning}");
    }
    if config.is_unguarded {
        tracing::warn!("there is no authentication: whoever can reach these ports can read and change everything");
    }
}
