//! A node inside the process, for examples that cannot find the `ringcache` binary. A process can have only one.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::time::Duration;

use ringcache_client::Client;

const POLL: Duration = Duration::from_millis(10);

pub type Outcome = Result<(), Box<dyn std::error::Error>>;

/// Runs an example with a client of a new node.
pub fn run(example: impl AsyncFnOnce(Client) -> Outcome) {
    run_at(async |address| example(Client::connect([address]).await?).await);
}

/// Runs an example with the address of a new node.
pub fn run_at(example: impl AsyncFnOnce(&str) -> Outcome) {
    let (directory, address) = (tempfile::tempdir().expect("there is a temporary directory"), free_address());
    start(directory.path(), address, &["--redis-port=0"]);
    let runtime = tokio::runtime::Runtime::new().expect("there is a runtime");
    runtime.block_on(example(&address.to_string())).expect("the example succeeds");
}

/// The plain port of a new, small node, which lasts as long as the process.
pub fn redis_port() -> u16 {
    let (directory, port) = (tempfile::tempdir().expect("there is a temporary directory"), free_address().port());
    let flags =
        [&*format!("--redis-port={port}"), "--max-memory=16mb", "--max-value-size=1mb", "--script-timeout=10ms"];
    start(&directory.keep(), free_address(), &flags);
    while TcpStream::connect(("127.0.0.1", port)).is_err() {
        std::thread::sleep(POLL);
    }
    port
}

fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0").and_then(|listener| listener.local_addr()).expect("there is a free port")
}

fn start(directory: &Path, address: SocketAddr, flags: &[&str]) {
    let common = format!("ringcache --listen={address} --peer-port=0 --http-port=0 --redis-cluster-port=0 --threads=1");
    let args = common.split(' ').chain(flags.iter().copied()).chain(["--log-level=error", "--data-dir"]);
    let args = args.map(Into::into).chain([directory.into()]).collect();
    let node = std::thread::spawn(|| ringcache_node::run(args));
    while TcpStream::connect(address).is_err() {
        assert!(!node.is_finished(), "the node did not start");
        std::thread::sleep(POLL);
    }
}
