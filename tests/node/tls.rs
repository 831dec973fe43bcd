//! TLS on every port, and nodes that know each other.

use std::path::Path;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use ringcache_client::{Ack, ConnectOptions, Error, Tls};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use crate::support::{Cluster, Node, eventually, keys};

/// An authority, and a certificate of its for 127.0.0.1, in PEM.
struct Pki {
    ca: String,
    cert: String,
    key: String,
}

impl Pki {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let (ca, key) =
            (CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap(), KeyPair::generate().unwrap());
        let cert = CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &ca).unwrap();
        Self { ca: ca.pem(), cert: cert.pem(), key: key.serialize_pem() }
    }

    /// One certificate that is its own authority, as `openssl req -x509` makes.
    fn self_signed(names: &[&str]) -> Self {
        let mut params = CertificateParams::new(Vec::from_iter(names.iter().map(|&name| name.to_owned()))).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let key = KeyPair::generate().unwrap();
        let cert = params.self_signed(&key).unwrap().pem();
        Self { ca: cert.clone(), cert, key: key.serialize_pem() }
    }

    /// Returns the flags that name the files, which are the same for a node and for cachectl.
    fn write(&self, folder: &Path) -> [String; 3] {
        [("ca", &self.ca), ("cert", &self.cert), ("key", &self.key)].map(|(name, pem)| {
            std::fs::write(folder.join(name), pem).unwrap();
            format!("--tls-{name}-file={}", folder.join(name).display())
        })
    }

    fn tls(&self) -> Tls {
        Tls::new().ca_pem(&self.ca).identity_pem(&self.cert, &self.key)
    }

    /// All that a port answers before it closes the connection.
    #[allow(deprecated, reason = "the provider is the one that the node uses")]
    async fn exchange(&self, port: u16, has_certificate: bool, request: &str) -> std::io::Result<String> {
        let (mut roots, der) =
            (RootCertStore::empty(), |pem: &str| CertificateDer::from_pem_slice(pem.as_bytes()).unwrap());
        roots.add(der(&self.ca)).unwrap();
        let (builder, key) =
            (ClientConfig::builder().with_root_certificates(roots), PrivateKeyDer::from_pem_slice(self.key.as_bytes()));
        let config = match has_certificate {
            true => builder.with_client_auth_cert(vec![der(&self.cert)], key.unwrap()).unwrap(),
            false => builder.with_no_client_auth(),
        };
        let socket = tokio::net::TcpStream::connect(("127.0.0.1", port)).await?;
        let mut stream = TlsConnector::from(Arc::new(config)).connect("127.0.0.1".try_into().unwrap(), socket).await?;
        let mut answer = String::new();
        stream.write_all(request.as_bytes()).await.and(stream.flush().await)?;
        stream.read_to_string(&mut answer).await.map(|_| answer)
    }
}

async fn start(size: usize, flags: &[String], options: ConnectOptions) -> Cluster {
    let mut cluster = Cluster::plan(size, &flags.iter().map(String::as_str).collect::<Vec<_>>());
    cluster.iter_mut().for_each(|node| node.options = options.clone());
    cluster.launch().await
}

#[tokio::test]
async fn a_cluster_with_client_certificates_replicates_forwards_and_fails_over() {
    let (pki, folder) = (Pki::new(), tempfile::tempdir().unwrap());
    let files = pki.write(folder.path());
    let flags = [&files[..], &["--tls-require-client-cert".into()]].concat();
    let mut cluster = start(3, &flags, ConnectOptions::new().tls(pki.tls())).await;
    let (cache, node, large) = (cluster.client().await.with_ack(Ack::Sync), &cluster[0], "x".repeat(8 << 20));
    cache.mset(keys(100).iter().map(|key| (key, "value"))).await.unwrap();
    let key = cluster.key_on(&[1]).await;
    cache.set(&key, &large).await.unwrap();

    let answer = pki.exchange(node.ports.plain, true, &format!("GET {key}\r\nQUIT\r\n")).await.unwrap();
    assert!(answer == format!("${}\r\n{large}\r\n+OK\r\n", large.len()));
    assert_eq!(pki.exchange(node.ports.cluster, true, "PING\r\nQUIT\r\n").await.unwrap(), "+PONG\r\n+OK\r\n");
    for port in [node.ports.plain, node.ports.cluster, node.ports.grpc, node.ports.peer] {
        let refusal = pki.exchange(port, false, "PING\r\nQUIT\r\n").await.unwrap_err();
        assert!(refusal.to_string().contains("CertificateRequired") || refusal.raw_os_error().is_some(), "{refusal}");
    }
    for (path, has_certificate, status) in [("healthz", false, "200"), ("other", false, "403"), ("other", true, "404")]
    {
        let answer = pki.exchange(node.ports.http, has_certificate, &format!("GET /{path} HTTP/1.0\r\n\r\n")).await;
        assert_eq!(answer.unwrap().split(' ').nth(1), Some(status));
    }
    assert_eq!(node.http_status("/healthz").await, None);
    for options in [
        ConnectOptions::new(),
        ConnectOptions::new().tls(Tls::new().ca_pem(&pki.ca)),
        ConnectOptions::new().tls(Pki::new().tls()),
    ] {
        assert!(
            matches!(options.connect([node.address()]).await, Err(Error::Unavailable(why)) if why.contains("TLS") || why.contains("certificate"))
        );
    }
    assert!(node.cachectl(&[&["get", "key:1"][..], &files.each_ref().map(String::as_str)].concat()).status.success());

    cluster[1].kill();
    eventually("the follower has it", async || cache.strlen(&key).await == Ok(large.len() as u64)).await;
}

#[tokio::test]
async fn new_certificates_are_used_without_a_restart_and_bad_ones_are_not() {
    let (old, new, folder) = (Pki::new(), Pki::new(), tempfile::tempdir().unwrap());
    let cluster = start(1, &old.write(folder.path()), ConnectOptions::new().tls(old.tls())).await;
    let (cache, node) = (cluster.client().await, &cluster[0]);
    cache.set("key", "value").await.unwrap();
    std::fs::write(folder.path().join("cert"), &new.cert).unwrap();
    eventually("the mismatch is reported", async || node.log().contains("keeping the old security settings")).await;
    assert!(old.exchange(node.ports.plain, false, "QUIT\r\n").await.is_ok());

    new.write(folder.path());
    eventually("the new one is served", async || new.exchange(node.ports.plain, false, "QUIT\r\n").await.is_ok()).await;
    assert_eq!(cache.exists("key").await, Ok(true));
}

#[tokio::test]
async fn a_node_without_the_secret_cannot_join_or_call_the_peer_port() {
    let folder = tempfile::tempdir().unwrap();
    let [right, wrong] = ["right", "wrong"].map(|secret| {
        std::fs::write(folder.path().join(secret), secret).unwrap();
        folder.path().join(secret).display().to_string()
    });
    // Without users, only the peer port's handshake stands in a stranger's way.
    for flag in ["--password-file", "--cluster-secret-file"] {
        let cluster = start(2, &[format!("{flag}={right}")], ConnectOptions::new().password("right")).await;
        let seeds = format!("--seeds={}", cluster[0].address());
        let mut strangers = [Node::new("open", &[&seeds]), Node::new("wrong", &[&seeds, flag, &wrong])];
        strangers.iter_mut().for_each(Node::start);
        for stranger in &strangers {
            let says_why = async || ["NOAUTH", "do not have the same"].iter().any(|why| stranger.log().contains(why));
            eventually("the stranger says why it cannot join", says_why).await;
        }
        assert_eq!(cluster.settle().await.nodes.len(), 2);
    }
}

#[tokio::test]
async fn a_certificate_may_be_its_own_authority_and_no_other_such_is_trusted() {
    for names in [&["127.0.0.1"][..], &[]] {
        let (pki, other, folder) = (Pki::self_signed(names), Pki::self_signed(names), tempfile::tempdir().unwrap());
        let flags = [&pki.write(folder.path())[..], &["--tls-require-client-cert".into()]].concat();
        let cluster = start(3, &flags, ConnectOptions::new().tls(pki.tls())).await;
        cluster.client().await.with_ack(Ack::Sync).set("key", "value").await.unwrap();

        let connects = async |tls| {
            let options = ConnectOptions::new().tls(tls);
            options.connect([cluster[0].address()]).await.is_ok()
        };
        assert!(!connects(pki.tls().ca_pem(&other.ca)).await);
        assert!(!connects(other.tls().ca_pem(&pki.ca)).await);
        assert_eq!(connects(pki.tls().server_name("elsewhere.example")).await, names.is_empty());
    }
}
