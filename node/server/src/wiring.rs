//! Builds a node's parts, hands each the others that it needs, and starts their tasks. No other module knows them all.

use std::net::SocketAddr;
use std::sync::Arc;

use ringcache_access::Access;
use ringcache_base::{Front, Shutdown, clock};
use ringcache_cluster::{Addresses, Profile, Views};
use ringcache_commands::{DiskSettings, Dispatcher, NodeInfo, Parts, Scripts, SlowLog};
use ringcache_control::{Control, Disk};
use ringcache_engine::observe::Inboxes;
use ringcache_engine::replication::Replicator;
use ringcache_engine::{Keyspace, tracking};
use ringcache_net::{Clients, Listener, Port, follow_security_files};
use ringcache_persistence::{Fsync, Mode, Persistence};
use ringcache_proto::SLOT_COUNT;
use ringcache_pubsub::Hub;
use ringcache_routing::{Executor, Forwarder, Router};
use ringcache_telemetry::{Counters, Latencies};
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::signal::unix::Signal;
use tokio::task::{AbortHandle, JoinHandle, JoinSet};

use crate::backends::{ClusterSettings, Files};
use crate::config::Config;
use crate::frontend::Frontend;
use crate::peer::{MapFollower, PeerPort, Streams, renew_leases};
use crate::readiness::Readiness;
use crate::statistics::Statistics;
use crate::{feeds, grpc, http, resp};

pub(crate) struct Sockets {
    grpc: TcpListener,
    peer: TcpListener,
    http: TcpListener,
    plain: TcpListener,
    cluster: TcpListener,
}

/// Holds what is needed to stop a node.
pub(crate) struct RunningNode {
    pub(crate) control: Arc<Control>,
    pub(crate) replicator: Arc<Replicator>,
    pub(crate) views: Arc<Views>,
    pub(crate) persistence: Arc<Persistence>,
    pub(crate) shutdown: Shutdown,
    /// The node cannot go on without any of these tasks. A task that ends returns the reason.
    pub(crate) essential_tasks: JoinSet<String>,
    pub(crate) control_task: AbortHandle,
    /// This ends once the node is closing and its gRPC connections have ended.
    pub(crate) grpc_task: JoinHandle<()>,
}

/// Holds the node's parts while they are being wired together.
struct Wiring<'a> {
    config: &'a Config,
    control: Arc<Control>,
    access: Arc<Access>,
    clients: Arc<Clients>,
    views: Arc<Views>,
    keyspace: Arc<Keyspace>,
    replicator: Arc<Replicator>,
    persistence: Arc<Persistence>,
    forwarder: Arc<Forwarder>,
    hub: Arc<Hub>,
    counters: Arc<Counters>,
    latencies: Arc<Latencies>,
    slow_log: Arc<SlowLog>,
    statistics: Arc<Statistics>,
    readiness: Arc<Readiness>,
    shutdown: Shutdown,
}

/// Binds every port. The peer port belongs to the control runtime.
pub(crate) fn bind(config: &Config, control: &Handle) -> Result<(Sockets, Addresses), String> {
    let [grpc, peer, http, plain, cluster] = config.ports();
    let bind = |(flag, port): (&str, u16)| ringcache_net::bind(SocketAddr::new(config.bind_ip, port), flag);
    let bind_for_control = |port| {
        let _inside = control.enter();
        bind(port)
    };
    let sockets = Sockets {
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
        grpc_port: port(&sockets.grpc)?,
        peer_port: port(&sockets.peer)?,
        http_port: port(&sockets.http)?,
        redis_port: port(&sockets.plain)?,
        redis_cluster_port: port(&sockets.cluster)?,
    };
    Ok((sockets, addresses))
}

/// Opens the data directory, and starts Raft on the control runtime.
pub(crate) async fn start_control(
    config: &Config,
    addresses: Addresses,
    access: Arc<Access>,
    runtime: &Handle,
) -> Result<Arc<Control>, String> {
    let disk = Disk::open(&config.data_dir)?;
    let profile = Profile {
        nonce: rand::random(),
        name: config.name.clone(),
        zone: config.zone.clone(),
        weight: config.weight.unwrap_or(1.0),
        unweighted_memory_bytes: config.weight.is_none().then_some(config.max_memory),
        addresses,
        persists: config.persistence.mode != Mode::None,
        ..Profile::default()
    };
    let started = runtime.spawn(Control::start(profile, config.settings.clone(), access, disk)).await;
    let started = started.map_err(|error| error.to_string())?;
    started
        .map(Arc::new)
        .map_err(|error| format!("cannot use the data directory {}: {error}", config.data_dir.display()))
}

/// Starts every part but Raft. It must be called on the data runtime. The `hangup` signal makes the node reload its
/// security files.
pub(crate) fn start(
    config: &Config,
    control: Arc<Control>,
    access: Arc<Access>,
    sockets: Sockets,
    hangup: Signal,
    control_runtime: &Handle,
) -> RunningNode {
    let wiring = Wiring::new(config, control, access);
    let streams = Arc::new(Streams {
        replicator: wiring.replicator.clone(),
        peers: wiring.control.peers.clone(),
        views: wiring.views.clone(),
        persistence: wiring.persistence.clone(),
    });
    let grpc_task = wiring.serve_ports(sockets, streams.clone(), control_runtime);
    tokio::spawn(follow_security_files(wiring.access.clone(), wiring.clients.clone(), hangup));

    let mut essential_tasks: JoinSet<String> = JoinSet::new();
    let control_task = essential_tasks.spawn_on(wiring.control_plane(), control_runtime);
    essential_tasks.spawn_on(renew_leases(wiring.control.clone(), wiring.replicator.clone()), control_runtime);
    essential_tasks.spawn(wiring.map_follower(streams).run());
    essential_tasks.spawn(wiring.persistence.clone().run(config.threads));
    essential_tasks.spawn(wiring.background_work());
    let Wiring { control, replicator, views, persistence, shutdown, .. } = wiring;
    RunningNode { control, replicator, views, persistence, shutdown, essential_tasks, control_task, grpc_task }
}

impl<'a> Wiring<'a> {
    fn new(config: &'a Config, control: Arc<Control>, access: Arc<Access>) -> Self {
        let shutdown = Shutdown::default();
        let views = Arc::new(Views::new(config.settings.clone()));
        let keyspace = Arc::new(Keyspace::new(config.max_memory, config.threads, SLOT_COUNT));
        let replicator = Arc::new(Replicator::new(keyspace.clone()));
        let persistence = Arc::new(Persistence::new(
            config.persistence,
            &config.data_dir,
            control.profile.id,
            keyspace.clone(),
            views.clone(),
            replicator.changed.clone(),
            shutdown.closing.clone(),
        ));
        let clients = Clients::new(config.max_connections, config.max_client_memory);
        let counters = Arc::<Counters>::default();
        let latencies = Arc::<Latencies>::default();
        Self {
            forwarder: Arc::new(Forwarder::new(access.dialer.clone(), keyspace.clone(), views.clone())),
            hub: Arc::new(Hub::new(config.max_memory)),
            slow_log: Arc::default(),
            statistics: Arc::new(Statistics::new(
                replicator.clone(),
                persistence.clone(),
                clients.clone(),
                counters.clone(),
                latencies.clone(),
                control.clone(),
                views.clone(),
            )),
            readiness: Arc::new(Readiness::new(
                replicator.clone(),
                persistence.clone(),
                control.clone(),
                views.clone(),
                shutdown.stopping.clone(),
            )),
            config,
            control,
            access,
            clients,
            views,
            keyspace,
            replicator,
            persistence,
            counters,
            latencies,
            shutdown,
        }
    }

    /// Starts serving every port, and returns the gRPC port's task.
    fn serve_ports(&self, sockets: Sockets, streams: Arc<Streams>, control_runtime: &Handle) -> JoinHandle<()> {
        let listener = |socket: TcpListener, port: Port| Listener {
            socket,
            port,
            clients: self.clients.clone(),
            access: self.access.clone(),
        };
        let peer_port = PeerPort::new(self.control.clone(), self.statistics.clone(), streams);
        control_runtime.spawn(peer_port.serve(listener(sockets.peer, Port::Peer)));
        tokio::spawn(http::serve(listener(sockets.http, Port::Http), self.http_routes()));
        let frontend = Arc::new(self.frontend());
        tokio::spawn(resp::serve(listener(sockets.plain, Port::Redis), frontend.clone(), Front::Plain));
        tokio::spawn(resp::serve(listener(sockets.cluster, Port::Redis), frontend.clone(), Front::Cluster));
        tokio::spawn(grpc::serve(
            listener(sockets.grpc, Port::Grpc),
            self.grpc_services(frontend),
            self.views.clone(),
            self.readiness.clone(),
            self.shutdown.closing.clone(),
        ))
    }

    fn frontend(&self) -> Frontend {
        let inboxes: Arc<Inboxes> = Arc::default();
        let dispatcher = Dispatcher::new(Parts {
            table: ringcache_commands::table(),
            node: self.node_info(),
            keyspace: self.keyspace.clone(),
            views: self.views.clone(),
            access: self.access.clone(),
            clients: self.clients.clone(),
            hub: self.hub.clone(),
            inboxes: inboxes.clone(),
            scripts: Scripts::new(self.views.clone(), self.config.max_memory, self.config.threads),
            counters: self.counters.clone(),
            slow_log: self.slow_log.clone(),
            closing: self.shutdown.closing.clone(),
            storage: Arc::new(Files(self.persistence.clone())),
            settings: Arc::new(ClusterSettings(self.control.clone())),
            stats: self.statistics.clone(),
        });
        let executor = Executor::new(dispatcher, self.replicator.clone());
        Frontend {
            router: Router::new(
                executor,
                self.forwarder.clone(),
                self.views.clone(),
                self.counters.clone(),
                self.shutdown.closing.clone(),
            ),
            views: self.views.clone(),
            access: self.access.clone(),
            inboxes,
            counters: self.counters.clone(),
            latencies: self.latencies.clone(),
            shutdown: self.shutdown.clone(),
        }
    }

    fn node_info(&self) -> NodeInfo {
        let (config, disk) = (self.config, self.config.persistence);
        NodeInfo {
            name: config.name.clone(),
            addresses: self.control.profile.addresses.clone(),
            run_id: rand::random(),
            max_memory: config.max_memory,
            max_connections: config.max_connections,
            disk: DiskSettings {
                has_log: disk.mode.has_log(),
                fsync: match disk.fsync {
                    Fsync::Always => "always",
                    Fsync::EverySecond => "everysec",
                    Fsync::Never => "no",
                },
                snapshot_interval_s: disk.mode.has_timer().then_some(disk.snapshot_interval.as_secs()),
            },
        }
    }

    fn grpc_services(&self, frontend: Arc<Frontend>) -> grpc::Services {
        grpc::Services {
            cache: grpc::CacheService { frontend },
            pubsub: grpc::PubSubService {
                hub: self.hub.clone(),
                views: self.views.clone(),
                counters: self.counters.clone(),
                readiness: self.readiness.clone(),
                closing: self.shutdown.closing.clone(),
                nonce: self.control.profile.nonce,
            },
            cluster: grpc::ClusterService {
                control: self.control.clone(),
                views: self.views.clone(),
                statistics: self.statistics.clone(),
            },
            admin: grpc::AdminService {
                control: self.control.clone(),
                views: self.views.clone(),
                keyspace: self.keyspace.clone(),
            },
            eviction: grpc::EvictionService { keyspace: self.keyspace.clone() },
        }
    }

    fn http_routes(&self) -> http::Routes {
        http::Routes {
            readiness: self.readiness.clone(),
            metrics: http::Metrics {
                statistics: self.statistics.clone(),
                control: self.control.clone(),
                replicator: self.replicator.clone(),
                views: self.views.clone(),
                readiness: self.readiness.clone(),
                slow_log: self.slow_log.clone(),
                threads: self.config.threads,
            },
            overview: http::Overview {
                statistics: self.statistics.clone(),
                control: self.control.clone(),
                views: self.views.clone(),
            },
        }
    }

    fn map_follower(&self, streams: Arc<Streams>) -> MapFollower {
        MapFollower {
            maps: self.control.maps.clone(),
            reports: self.control.reports.clone(),
            nonce: self.control.profile.nonce,
            replicator: self.replicator.clone(),
            views: self.views.clone(),
            hub: self.hub.clone(),
            forwarder: self.forwarder.clone(),
            stopping: self.shutdown.stopping.clone(),
            connect: Box::new(move |peer, link| drop(tokio::spawn(streams.clone().send(peer, link)))),
        }
    }

    /// Returns the control plane's task. It calls into the rest of the node only through three closures, and none
    /// takes a lock.
    fn control_plane(&self) -> impl Future<Output = String> + use<> {
        let persistence = self.persistence.clone();
        let stopping = self.shutdown.stopping.clone();
        let may_join = move || !stopping.is_cancelled() && persistence.loaded_percent().is_none();
        let replicator = self.replicator.clone();
        let on_standing = move |standing, sent_at| replicator.on_standing(standing, sent_at);
        let replicator = self.replicator.clone();
        let is_stuck = move || replicator.is_stuck(clock::monotonic());
        let running = self.control.clone().run(self.config.seeds.clone(), may_join, is_stuck, on_standing);
        let data_dir = self.config.data_dir.clone();
        async move {
            let error = running.await;
            format!("cannot keep the cluster's state in {}: {error}", data_dir.display())
        }
    }

    fn background_work(&self) -> impl Future<Output = String> + use<> {
        let control = self.control.clone();
        let replicator = self.replicator.clone();
        let views = self.views.clone();
        let statistics = self.statistics.clone();
        let readiness = self.readiness.clone();
        let (hub, dialer) = (self.hub.clone(), self.access.dialer.clone());
        async move {
            tokio::join!(
                ringcache_engine::run_upkeep(&replicator.keyspace),
                tracking::run_upkeep(&replicator, &views, || control.leader().is_some()),
                feeds::run(&hub, &views, &dialer, &replicator.keyspace.budget),
                statistics.take_samples(),
                readiness.watch(),
            );
            "the background work has ended".into()
        }
    }
}
