//! Faults between nodes, without privileges.
//!
//! A node listens on 127.0.0.1 and advertises 127.0.0.2, where a relay listens on the same ports. The first message of
//! a peer connection names its caller, so the relay can treat each pair of nodes and each direction apart. gRPC always
//! passes, so clients reach a node that its peers do not.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::support::{Cluster, Node, Ports};

const NODE_HOST: &str = "127.0.0.1";
const RELAY_HOST: &str = "127.0.0.2";
/// Linux waits this much longer than a round trip before it sends a packet again.
const MIN_RETRANSMIT: Duration = Duration::from_millis(200);
const CHUNK_BYTES: usize = 64 << 10;

/// One direction of the connections that one node opens to another.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Leg {
    caller: usize,
    callee: usize,
    is_reply: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fault {
    /// Nothing arrives, not even the end of a connection. As with TCP, it all does once the fault is over.
    Blackhole,
    /// Each chunk of a replication stream takes this long. Control calls pass.
    Slow(Duration),
    /// Each chunk of any connection takes this long, give or take a third. One in a hundred is lost, and sent again.
    Delay(Duration),
}

type Faults = HashMap<Leg, Fault>;

pub(crate) struct Network {
    size: usize,
    faults: watch::Sender<Faults>,
    _relays: JoinSet<()>,
}

impl Network {
    /// Starts a cluster whose nodes reach each other only through relays.
    pub(crate) async fn start(size: usize, flags: &[&str]) -> (Cluster, Self) {
        Self::start_with(size, flags, Faults::new()).await
    }

    /// Starts a cluster in which each message between two nodes takes half of this round trip.
    pub(crate) async fn start_far_apart(size: usize, flags: &[&str], round_trip: Duration) -> (Cluster, Self) {
        let pairs = (0..size).flat_map(|caller| (0..size).map(move |callee| (caller, callee)));
        let legs = pairs.flat_map(|(caller, callee)| [false, true].map(|is_reply| Leg { caller, callee, is_reply }));
        Self::start_with(size, flags, legs.map(|leg| (leg, Fault::Delay(round_trip / 2))).collect()).await
    }

    async fn start_with(size: usize, flags: &[&str], faults: Faults) -> (Cluster, Self) {
        let mut cluster = Cluster::plan(size, &[flags, &["--advertise", RELAY_HOST]].concat());
        let peer_ports: Arc<[u16]> = cluster.iter().map(|node| node.ports.peer).collect();
        let (faults, mut relays) = (watch::Sender::new(faults), JoinSet::new());
        for (callee, node) in cluster.iter().enumerate() {
            let (port, peer_ports, faults) = (node.ports.grpc, peer_ports.clone(), faults.subscribe());
            relays.spawn(serve(listen(port).await, move |stream| forward(stream, port)));
            let relay = move |stream| relay_peer(stream, callee, peer_ports.clone(), faults.clone());
            relays.spawn(serve(listen(node.ports.peer).await, relay));
        }
        // Asking for the status opens connections between the nodes. They must be able to form a cluster without that help.
        (0..size).for_each(|index| cluster.start_node(index));
        for node in cluster.iter() {
            node.await_ready().await;
        }
        cluster.settle().await;
        (cluster, Self { size, faults, _relays: relays })
    }

    /// Cuts a group off from all other nodes, both ways.
    pub(crate) fn isolate(&self, group: &[usize]) {
        for outsider in (0..self.size).filter(|node| !group.contains(node)) {
            group.iter().for_each(|&member| self.cut(member, outsider));
        }
    }

    pub(crate) fn cut(&self, one: usize, other: usize) {
        self.drop_bytes(one, other);
        self.drop_bytes(other, one);
    }

    /// Nothing that `from` sends reaches `to`, whichever of them opened the connection.
    pub(crate) fn drop_bytes(&self, from: usize, to: usize) {
        self.drop_calls(from, to);
        self.impose(Leg { caller: to, callee: from, is_reply: true }, Fault::Blackhole);
    }

    /// As a firewall does: `from` cannot call `to`, but still answers its calls.
    pub(crate) fn drop_calls(&self, from: usize, to: usize) {
        self.impose(Leg { caller: from, callee: to, is_reply: false }, Fault::Blackhole);
    }

    /// Lets 64 KiB of changes through in each `delay`.
    pub(crate) fn slow_replication(&self, from: usize, to: usize, delay: Duration) {
        self.impose(Leg { caller: from, callee: to, is_reply: false }, Fault::Slow(delay));
    }

    pub(crate) fn heal(&self) {
        self.faults.send_modify(Faults::clear);
    }

    fn impose(&self, leg: Leg, fault: Fault) {
        self.faults.send_modify(|faults| faults.extend([(leg, fault)]));
    }
}

/// A gRPC address that stays the same when its node moves, as a DNS name does.
pub(crate) struct Alias {
    target: Arc<AtomicU16>,
    _relay: JoinSet<()>,
    ports: Ports,
}

impl Alias {
    pub(crate) async fn of(node: &Node) -> Self {
        let (ports, target) = (Ports::claim(), Arc::new(AtomicU16::new(node.ports.grpc)));
        let port = target.clone();
        let relay = serve(listen(ports.grpc).await, move |stream| forward(stream, port.load(Ordering::Relaxed)));
        Self { target, _relay: JoinSet::from_iter([relay]), ports }
    }

    pub(crate) fn address(&self) -> String {
        format!("{RELAY_HOST}:{}", self.ports.grpc)
    }

    pub(crate) fn point_at(&self, node: &Node) {
        self.target.store(node.ports.grpc, Ordering::Relaxed);
    }
}

async fn listen(port: u16) -> TcpListener {
    TcpListener::bind((RELAY_HOST, port)).await.expect("127.0.0.2 is a loopback address")
}

async fn serve<F: Future<Output = io::Result<()>> + Send + 'static>(
    listener: TcpListener,
    relay: impl Fn(TcpStream) -> F,
) {
    let mut connections = JoinSet::new();
    loop {
        connections.spawn(relay(listener.accept().await.unwrap().0));
        while connections.try_join_next().is_some() {}
    }
}

async fn connect_onward(caller: &TcpStream, port: u16) -> io::Result<TcpStream> {
    let callee = TcpStream::connect((NODE_HOST, port)).await?;
    caller.set_nodelay(true).and(callee.set_nodelay(true)).map(|()| callee)
}

async fn forward(mut caller: TcpStream, port: u16) -> io::Result<()> {
    let mut callee = connect_onward(&caller, port).await?;
    tokio::io::copy_bidirectional(&mut caller, &mut callee).await.map(drop)
}

async fn relay_peer(
    mut stream: TcpStream,
    callee: usize,
    peer_ports: Arc<[u16]>,
    faults: watch::Receiver<Faults>,
) -> io::Result<()> {
    let length = stream.read_u32_le().await?;
    let mut json = vec![0; length as usize];
    stream.read_exact(&mut json).await?;
    let hello: serde_json::Value = serde_json::from_slice(&json)?;
    let caller = peer_ports.iter().position(|port| hello["from_address"] == format!("{RELAY_HOST}:{port}"));
    let caller = caller.ok_or_else(|| io::Error::other("the caller is not in this cluster"))?;
    let is_replication = !hello["stream"].is_null();

    let fault = faults.borrow().get(&Leg { caller, callee, is_reply: false }).copied();
    if let Some(Fault::Delay(delay)) = fault {
        // This stands for a lookup, and for the handshakes of TCP and TLS, which each take a round trip.
        tokio::time::sleep(6 * delay).await;
    }
    let mut onward = connect_onward(&stream, peer_ports[callee]).await?;
    let ((calls, to_caller), (replies, to_callee)) = (stream.split(), onward.split());
    let calls = io::Cursor::new([&length.to_le_bytes(), &json[..]].concat()).chain(calls);
    let leg = |is_reply| Leg { caller, callee, is_reply };
    tokio::try_join!(
        carry(calls, to_callee, leg(false), is_replication, faults.clone()),
        carry(replies, to_caller, leg(true), is_replication, faults),
    )
    .map(drop)
}

async fn carry(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    leg: Leg,
    is_replication: bool,
    mut faults: watch::Receiver<Faults>,
) -> io::Result<()> {
    let mut chunk = vec![0; CHUNK_BYTES];
    loop {
        let read = from.read(&mut chunk).await;
        let passable = faults.wait_for(|faults| faults.get(&leg) != Some(&Fault::Blackhole));
        let fault = passable.await.map_err(io::Error::other)?.get(&leg).copied();
        match fault {
            Some(Fault::Slow(delay)) if is_replication => tokio::time::sleep(delay).await,
            Some(Fault::Delay(delay)) => {
                let retransmission =
                    if rand::random_ratio(1, 100) { 2 * delay + MIN_RETRANSMIT } else { Duration::ZERO };
                tokio::time::sleep(delay.mul_f64(rand::random_range(0.67..1.33)) + retransmission).await;
            }
            _ => {}
        }
        match read? {
            0 => return to.shutdown().await,
            length => to.write_all(&chunk[..length]).await?,
        }
    }
}
