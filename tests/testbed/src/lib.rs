//! A node inside the process, for examples that cannot find the `ringcache` binary. A process can have only one.

use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use ringcache_client::Client;

pub type Outcome = Result<(), Box<dyn std::error::Error>>;

/// Runs an example with a client of a new node.
pub fn run(example: impl AsyncFnOnce(Client) -> Outcome) {
    run_at(async |address| example(Client::connect([address]).await?).await);
}

/// Runs an example with the address of a new node.
pub fn run_at(example: impl AsyncFnOnce(&str) -> Outcome) {
    let directory = tempfile::tempdir().expect("there is a temporary directory");
    let free = TcpListener::bind("127.0.0.1:0").and_then(|listener| listener.local_addr());
    let address = free.expect("there is a free port").to_string();
    let flags =
        "ringcache --peer-port=0 --http-port=0 --redis-port=0 --redis-cluster-port=0 --threads=1 --log-level=error";
    let args = flags.split(' ').chain(["--listen", &address, "--data-dir"]).map(Into::into);
    let args = args.chain([directory.path().into()]).collect();
    let node = std::thread::spawn(|| ringcache_node::run(args));
    while TcpStream::connect(&address).is_err() {
        assert!(!node.is_finished(), "the node did not start");
        std::thread::sleep(Duration::from_millis(10));
    }
    let runtime = tokio::runtime::Runtime::new().expect("there is a runtime");
    runtime.block_on(example(&address)).expect("the example succeeds");
}
