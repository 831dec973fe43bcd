//! A ringcache node, a Redis or Valkey server, or a memcached, on free loopback ports.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::Duration;

use super::Result;
use super::process::Process;
use super::tools::redis_cli;

pub(crate) const RINGCACHE: &str = env!("CARGO_BIN_EXE_ringcache");
pub(crate) const HOST: &str = "127.0.0.1";

pub(crate) struct Server {
    pub(crate) process: Process,
    /// The port that speaks as one standalone Redis.
    pub(crate) redis_port: u16,
    /// The port that speaks Redis Cluster, if the server is in one.
    pub(crate) cluster_port: u16,
    /// What the server's own tools connect to, as `HOST:PORT`.
    pub(crate) address: String,
    /// Then `redis_port` speaks its protocol instead.
    pub(crate) is_memcached: bool,
    /// `None` for the others.
    http_port: Option<u16>,
}

impl Server {
    /// Adds ports and a data directory to a command that runs [`RINGCACHE`], and waits until the node is ready.
    pub(crate) fn ringcache(command: &mut Command) -> Result<Self> {
        let [grpc, peer, http, redis_port, cluster_port] = free_ports()?;
        let address = format!("{HOST}:{grpc}");
        command.args(["--listen", &address, "--data-dir", "data"]);
        for (name, port) in [("peer", peer), ("http", http), ("redis", redis_port), ("redis-cluster", cluster_port)] {
            command.arg(format!("--{name}-port={port}"));
        }
        let process = Process::spawn(command)?;
        process.wait_until("the node is ready", || process.has_printed("INFO ready"))?;
        Ok(Self { process, redis_port, cluster_port, address, is_memcached: false, http_port: Some(http) })
    }

    pub(crate) fn memcached(command: &mut Command) -> Result<Self> {
        let [port] = free_ports()?;
        let process = Process::spawn(command.args(["-u", "nobody", "-l", HOST, "-p", &port.to_string()]))?;
        process.wait_until("memcached listens", || TcpStream::connect((HOST, port)).is_ok())?;
        let address = format!("{HOST}:{port}");
        Ok(Self { process, redis_port: port, cluster_port: port, address, is_memcached: true, http_port: None })
    }

    /// Adds a port to a command that runs Redis or Valkey, turns persistence off, and waits until it answers.
    pub(crate) fn redis(command: &mut Command) -> Result<Self> {
        let [redis_port] = free_ports()?;
        command.args(["--bind", HOST, "--port", &redis_port.to_string(), "--save", "", "--appendonly", "no"]);
        let process = Process::spawn(command)?;
        let address = format!("{HOST}:{redis_port}");
        let server =
            Self { process, redis_port, cluster_port: redis_port, address, is_memcached: false, http_port: None };
        server.await_ready().map(|()| server)
    }

    pub(crate) fn await_ready(&self) -> Result<()> {
        self.process.wait_until("the server is ready", || match self.http_port {
            Some(port) => is_ready(port).unwrap_or(false),
            None => redis_cli(self.redis_port, &["PING"]).is_ok_and(|reply| reply == "PONG"),
        })
    }
}

/// All are held at once, so that they differ.
pub(crate) fn free_ports<const N: usize>() -> io::Result<[u16; N]> {
    let mut ports = [0; N];
    let mut held = Vec::new();
    for port in &mut ports {
        let listener = TcpListener::bind((HOST, 0))?;
        *port = listener.local_addr()?.port();
        held.push(listener);
    }
    Ok(ports)
}

fn is_ready(http_port: u16) -> io::Result<bool> {
    let mut stream = TcpStream::connect((HOST, http_port))?;
    stream.set_read_timeout(Some(Duration::from_secs(1)))?;
    stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n")?;
    let mut head = [0; "HTTP/1.0 200".len()];
    stream.read_exact(&mut head)?;
    Ok(head.ends_with(b" 200"))
}
