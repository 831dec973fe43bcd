//! Requests for each second of CPU, where there is no target: beside memcached, with large values, TLS and threads.

use std::process::Command;
use std::sync::Arc;

use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

use crate::contenders::{Contenders, duel, start_node, start_node_with};
use crate::load::{Door, Load};
use crate::support::Result;
use crate::support::cores::Core;
use crate::support::results::{Figure, Target};
use crate::support::server::{HOST, RINGCACHE, Server};

pub(crate) fn measure(contenders: &Contenders, rounds: u32) -> Result<Vec<Figure>> {
    let side = |server: Server| (Door::of(&server), server);
    let memcached = Server::memcached(Core::Server.command("memcached")?.args(["-t1", "-m2048", "-I2m"]))?;
    let (node, redis, memcached) = (side(start_node()?), side(contenders.start_redis(&[])?), side(memcached));
    let valkey = side(contenders.start_valkey()?);
    let [two, one] =
        ["2", "1"].map(|it| Server::ringcache(Command::new(RINGCACHE).args(["--max-memory=2gb", "--threads", it])));
    let (two, one, secure) = (side(two?), side(one?), start_secure()?);
    let [pipelined, single] = [32, 1].map(|pipeline| Load { pipeline, ..Load::MIXED });
    let large = |family: u8, keys: u32, value_bytes: usize| Load { family, keys, value_bytes, ..single };
    let cases = [
        ("Against memcached, pipeline 32", pipelined, [&node, &memcached]),
        ("Against memcached, no pipeline", single, [&node, &memcached]),
        ("Values of 10 KB, against Redis", large(b'l', 20_000, 10_000), [&node, &redis]),
        ("Values of 10 KB, against Valkey", large(b'l', 20_000, 10_000), [&node, &valkey]),
        ("Values of 10 KB, against memcached", large(b'l', 20_000, 10_000), [&node, &memcached]),
        ("Values of 1 MB, against Redis", large(b'm', 200, 1_000_000), [&node, &redis]),
        ("Values of 1 MB, against Valkey", large(b'm', 200, 1_000_000), [&node, &valkey]),
        ("Values of 1 MB, against memcached", large(b'm', 200, 1_000_000), [&node, &memcached]),
        ("TLS against none, pipeline 32", pipelined, [&secure, &node]),
        ("TLS against none, no pipeline", single, [&secure, &node]),
        ("Two threads against one, pipeline 32", pipelined, [&two, &one]),
        ("Two threads against one, no pipeline", single, [&two, &one]),
    ];
    let figures = cases.into_iter().map(|(name, load, sides)| {
        sides.iter().try_for_each(|(door, _)| load.fill(std::slice::from_ref(door)))?;
        duel(name, Target::None, rounds, |side| {
            load.efficiency(std::slice::from_ref(&sides[side].1), std::slice::from_ref(&sides[side].0))
        })
    });
    figures.collect()
}

#[allow(deprecated, reason = "the provider is the one that the node uses")]
fn start_secure() -> Result<(Door, Server)> {
    let (made, directory) = (rcgen::generate_simple_self_signed([HOST.to_owned()])?, tempfile::tempdir()?);
    let [cert, key] = ["cert", "key"].map(|name| directory.path().join(name).display().to_string());
    std::fs::write(&cert, made.cert.pem()).and_then(|()| std::fs::write(&key, made.signing_key.serialize_pem()))?;
    let node = start_node_with(&["--max-memory=2gb", "--tls-cert-file", &cert, "--tls-key-file", &key])?;
    let mut roots = RootCertStore::empty();
    roots.add(made.cert.der().clone())?;
    let config = ClientConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()));
    let config = config.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth();
    Ok((Door::of(&node).with_tls(TlsConnector::from(Arc::new(config))), node))
}
