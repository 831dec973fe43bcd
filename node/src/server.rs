//! Starting a node, and stopping it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ringcache_base::Front;
use ringcache_cluster::Addresses;
use ringcache_proto::size;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::timeout;

use crate::access::{self, Access};
use crate::config::Config;
use crate::control::{self, Control, Disk};
use crate::node::Node;
use crate::{grpc, http, keyspace, net, peer, persistence, pubsub, resp};

/// How long requests in progress and open gRPC connections get, once the slots have been handed over.
const DRAIN: Duration = Duration::from_secs(1);
const READINESS_INTERVAL: Duration = Duration::from_millis(200);

struct Listeners {
    grpc: TcpListener,
    peer: TcpListener,
    http: TcpListener,
    plain: TcpListener,
    cluster: TcpListener,
}

/// SIGTERM and SIGINT.
pub(crate) struct StopSignals([Signal; 2]);

impl StopSignals {
    pub(crate) fn new() -> Result<Self, String> {
        Ok(Self([listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?]))
    }

    pub(crate) async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

fn listen(kind: SignalKind) -> Result<Signal, String> {
    signal(kind).map_err(|error| format!("cannot handle signals: {error}"))
}

/// Runs a node until it is told to stop. The error is one line for a person.
pub(crate) fn run(config: Config, access: Arc<Access>) -> Result<(), String> {
    crate::telemetry::init_logging(config.log_level, config.log_format);
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let failed = |error: std::io::Error| format!("cannot start threads: {error}");
    let control = Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("control")
        .on_thread_start(raise_priority)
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

async fn serve(mut config: Config, access: Arc<Access>, control: &Handle) -> Result<(), String> {
    let mut signals = StopSignals::new()?;
    // With a handler, a file that is over its limit gives an error rather than the end of the process.
    let (hangup, _file_too_large) =
        (listen(SignalKind::hangup())?, listen(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    let (listeners, addresses) = bind(&config, control)?;
    if config.name.is_empty() {
        config.name = addresses.grpc();
    }
    let disk = Disk::open(&config.data_dir)?;
    let start = control.spawn(async move {
        let control = Control::start(&config, access.clone(), addresses.clone(), disk).await?;
        Ok::<Arc<Node>, String>(Node::new(config, access, addresses, control))
    });
    let node = start.await.map_err(|error| error.to_string())??;
    announce(&node);

    control.spawn(peer::serve(node.clone(), listeners.peer, Handle::current()));
    tokio::spawn(http::serve(node.clone(), listeners.http));
    tokio::spawn(resp::serve(node.clone(), listeners.plain, Front::Plain));
    tokio::spawn(resp::serve(node.clone(), listeners.cluster, Front::Cluster));
    let grpc = tokio::spawn(grpc::serve(node.clone(), listeners.grpc));
    tokio::spawn(access::follow_files(node.clone(), hangup));
    if node.config.stop_with_stdin {
        stop_with_stdin(node.clone());
    }
    // If one of these ends, the node is better dead than half alive: its followers then take over.
    let (mut controlling, replicating) =
        (control.spawn(control::run(node.clone())), tokio::spawn(peer::replicate(node.clone())));
    let (tending, persisting) = (tokio::spawn(tend(node.clone())), tokio::spawn(persistence::run(node.clone())));
    tokio::select! {
        reason = &mut controlling => return Err(reason.unwrap_or_else(|error| error.to_string())),
        reason = persisting => return Err(reason.unwrap_or_else(|error| error.to_string())),
        Err(error) = replicating => return Err(error.to_string()),
        Err(error) = tending => return Err(error.to_string()),
        () = signals.next() => {}
        () = node.stopping.cancelled() => {}
    }

    tracing::info!("stopping");
    node.stopping.cancel();
    let leaving = node.clone();
    tokio::select! {
        _ = control.spawn(async move { control::leave(&leaving).await }) => {}
        () = signals.next() => tracing::warn!("stopping at once, after a second signal"),
    }
    node.closing.cancel();
    node.requests.close();
    let _ = timeout(DRAIN, async { tokio::join!(grpc, node.requests.wait()) }).await;
    // From here on it must count as down, or it could be promoted for changes that it will not save.
    controlling.abort();
    node.replicator.freeze();
    let _ = timeout(DRAIN, node.control.consensus().shut_down()).await;
    tokio::select! {
        saved = persistence::finish(&node) => saved?,
        () = signals.next() => return Err("stopped before the keys were saved, after another signal".into()),
    }
    tracing::info!("stopped");
    Ok(())
}

fn bind(config: &Config, control: &Handle) -> Result<(Listeners, Addresses), String> {
    let [grpc, peer, http, plain, cluster] = config.ports();
    let bind = |(flag, port): (&str, u16)| net::bind(SocketAddr::new(config.bind_ip, port), flag);
    let bind_for_control = |port| {
        let _inside = control.enter();
        bind(port)
    };
    let listeners = Listeners {
        grpc: bind(grpc)?,
        peer: bind_for_control(peer)?,
        http: bind(http)?,
        plain: bind(plain)?,
        cluster: bind(cluster)?,
    };
    let port =
        |listener: &TcpListener| listener.local_addr().map(|address| address.port()).map_err(|error| error.to_string());
    let addresses = Addresses {
        host: config.advertise.clone(),
        grpc_port: port(&listeners.grpc)?,
        peer_port: port(&listeners.peer)?,
        http_port: port(&listeners.http)?,
        redis_port: port(&listeners.plain)?,
        redis_cluster_port: port(&listeners.cluster)?,
    };
    Ok((listeners, addresses))
}

/// Lets heartbeats through on an overloaded machine, if the process may raise a priority. On Linux it is the thread's.
fn raise_priority() {
    if cfg!(target_os = "linux") {
        let _ = rustix::process::setpriority_process(None, -10);
    }
}

/// Background work on the data runtime.
async fn tend(node: Arc<Node>) {
    let watch_readiness = async {
        loop {
            let _ = node.readiness();
            tokio::time::sleep(READINESS_INTERVAL).await;
        }
    };
    tokio::join!(
        keyspace::run_upkeep(&node.replicator.keyspace),
        watch_readiness,
        pubsub::run(&node),
        crate::observe::run_upkeep(&node),
        crate::telemetry::run(&node)
    );
}

fn stop_with_stdin(node: Arc<Node>) {
    std::thread::spawn(move || {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        node.stopping.cancel();
    });
}

fn announce(node: &Node) {
    let (config, addresses) = (&node.config, &node.addresses);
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
    for warning in crate::config::misspelt_variables() {
        tracing::warn!("a variable is ignored: {warning}");
    }
    if config.is_unguarded {
        tracing::warn!("there is no authentication: whoever can reach these ports can read and change everything");
    }
}
