use std::fs::File;
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use ringcache_client::ConnectOptions;
use ringcache_client::internal::{Channel, dialer_of};
use ringcache_proto::v1::cluster_client::ClusterClient;
use ringcache_proto::v1::{GetSlotMapRequest, NodeStats, StatusRequest, StatusResponse};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Redis, eventually, until};

pub const RINGCACHE: &str = env!("CARGO_BIN_EXE_ringcache");

/// A node's five ports. They lie below the range that the system hands out, and a listener on the port before them
/// keeps other tests away even while the node is down.
pub struct Ports {
    pub grpc: u16,
    pub peer: u16,
    pub http: u16,
    pub plain: u16,
    pub cluster: u16,
    _claim: TcpListener,
}

impl Ports {
    pub fn claim() -> Self {
        loop {
            let base = rand::random_range(1300..2400) * 8;
            let Ok(claim) = TcpListener::bind(("127.0.0.1", base)) else { continue };
            // The relays of a test that has just ended may still be listening on the second address.
            let is_free = |port| ["127.0.0.1", "127.0.0.2"].iter().all(|&host| TcpListener::bind((host, port)).is_ok());
            if (1..=5).all(|offset| is_free(base + offset)) {
                let [grpc, peer, http, plain, cluster] = [1, 2, 3, 4, 5].map(|offset| base + offset);
                return Self { grpc, peer, http, plain, cluster, _claim: claim };
            }
        }
    }
}

/// A node that can be started any number of times. Dropping it kills it, and shows its log if the test failed.
pub struct Node {
    pub name: String,
    pub host: String,
    pub ports: Ports,
    pub flags: Vec<String>,
    /// What to run the binary through, such as `ip netns exec NAME`.
    pub wrapper: Vec<String>,
    /// How the test itself connects over gRPC.
    pub options: ConnectOptions,
    directory: TempDir,
    child: Option<Child>,
}

impl Node {
    pub fn new(name: &str, flags: &[&str]) -> Self {
        Self {
            name: name.into(),
            host: "127.0.0.1".into(),
            ports: Ports::claim(),
            flags: flags.iter().map(|&flag| flag.into()).collect(),
            wrapper: Vec::new(),
            options: ConnectOptions::new(),
            directory: tempfile::tempdir().unwrap(),
            child: None,
        }
    }

    /// A cluster of one, ready for requests.
    pub async fn alone(flags: &[&str]) -> Self {
        let mut node = Self::new("solo", flags);
        node.start();
        node.await_ready().await;
        node
    }

    pub fn address(&self) -> String {
        format!("{}:{}", self.host, self.ports.grpc)
    }

    pub fn data_dir(&self) -> PathBuf {
        self.directory.path().join("data")
    }

    pub fn command(&self) -> Command {
        let mut words = self.wrapper.iter().map(String::as_str).chain([RINGCACHE]);
        let mut command = Command::new(words.next().unwrap());
        command
            .args(words)
            .args(["--name", &self.name, "--listen", &self.address(), "--data-dir"])
            .arg(self.data_dir());
        command.args([
            "--redis-port",
            &self.ports.plain.to_string(),
            "--redis-cluster-port",
            &self.ports.cluster.to_string(),
        ]);
        command.args(&self.flags);
        command
    }

    pub fn start(&mut self) {
        assert!(self.child.is_none(), "{} is running", self.name);
        let log = File::options().create(true).append(true).open(self.directory.path().join("log")).unwrap();
        // The pipe ends the node if the test itself is killed.
        self.child = Some(self.command().arg("--stop-with-stdin").stdin(Stdio::piped()).stderr(log).spawn().unwrap());
    }

    pub fn is_running(&self) -> bool {
        self.child.is_some()
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("the node is running").id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    pub fn kill(&mut self) {
        let mut child = self.child.take().expect("the node is running");
        assert_eq!(child.try_wait().unwrap(), None, "{} had already exited", self.name);
        child.kill().unwrap();
        child.wait().unwrap();
    }

    pub async fn await_exit(&mut self) -> ExitStatus {
        let status = until("the node exits", async || self.child.as_mut().unwrap().try_wait().unwrap()).await;
        self.child = None;
        status
    }

    /// Sends SIGTERM, and expects a clean exit.
    pub async fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.await_exit().await.success());
    }

    pub fn wipe(&self) {
        std::fs::remove_dir_all(self.data_dir()).unwrap();
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }

    pub async fn http_status(&self, path: &str) -> Option<u16> {
        let mut stream = tokio::net::TcpStream::connect(format!("{}:{}", self.host, self.ports.http)).await.ok()?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.ok()?;
        let mut response = String::new();
        stream.read_to_string(&mut response).await.ok()?;
        response.split(' ').nth(1)?.parse().ok()
    }

    pub async fn dial(&self) -> Result<Channel, String> {
        dialer_of(&self.options).dial(&self.address()).await
    }

    pub async fn await_ready(&self) {
        let has_tls = self.flags.iter().any(|flag| flag.starts_with("--tls"));
        eventually(&format!("{} is ready", self.name), async || match has_tls {
            true => self.status().await.is_some_and(|status| status.settled),
            false => self.http_status("/readyz").await == Some(200),
        })
        .await;
    }

    pub async fn status(&self) -> Option<StatusResponse> {
        Some(ClusterClient::new(self.dial().await.ok()?).status(StatusRequest::default()).await.ok()?.into_inner())
    }

    pub async fn slot_map(&self) -> ringcache_proto::SlotMap {
        let mut cluster = ClusterClient::new(self.dial().await.unwrap());
        cluster.get_slot_map(GetSlotMapRequest::default()).await.unwrap().into_inner().try_into().unwrap()
    }

    pub async fn stats(&self) -> NodeStats {
        let status = self.status().await.unwrap();
        status.nodes.into_iter().find(|node| node.name == self.name).unwrap().stats.unwrap()
    }

    pub async fn await_blocked_clients(&self, count: u64) {
        let mut redis = self.cluster_port().await;
        eventually(&format!("{count} are blocked"), async || redis.info("blocked_clients").await == count).await;
    }

    pub async fn client(&self) -> ringcache_client::Client {
        self.options.clone().connect([self.address()]).await.unwrap()
    }

    pub async fn plain(&self) -> Redis {
        Redis::connect(&self.host, self.ports.plain).await
    }

    /// A connection to the plain port that has selected a database.
    pub async fn database(&self, db: u8) -> Redis {
        let mut redis = self.plain().await;
        assert_eq!(redis.run(&format!("SELECT {db}")).await, "OK");
        redis
    }

    pub async fn cluster_port(&self) -> Redis {
        Redis::connect(&self.host, self.ports.cluster).await
    }

    pub fn cachectl(&self, args: &[&str]) -> std::process::Output {
        self.cachectl_command(args).output().unwrap()
    }

    pub fn cachectl_command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_cachectl"));
        command.args(["--node", &self.address()]).args(args);
        command
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("--- {} ---\n{log}", self.name);
        } else {
            assert!(!log.contains("panicked") || log.contains("was sabotaged"), "{log}");
        }
    }
}
