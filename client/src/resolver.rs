//! Resolves host names, so that a slow or hung resolver delays only the connections that depend on it.
//!
//! The system's resolver blocks, and cannot be cancelled. tokio would run each attempt on its blocking pool, which retries
//! soon use up. Here a host has at most one lookup at a time, on a thread of its own.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::sync::SetOnce;

/// Once a lookup has taken this long, the host's last known addresses are used instead.
const FALLBACK_AFTER: Duration = Duration::from_millis(100);
/// Beyond this many hosts, those without a lookup in progress are forgotten.
const MAX_HOSTS: usize = 1024;

type Answer = Result<Vec<IpAddr>, String>;

static SYSTEM: LazyLock<Resolver> = LazyLock::new(|| {
    Resolver::new(|host| {
        let addresses = (host, 0).to_socket_addrs().map_err(|error| error.to_string())?;
        Ok(addresses.map(|address| address.ip()).collect())
    })
});

struct Resolver {
    look_up: Arc<dyn Fn(&str) -> Answer + Send + Sync>,
    hosts: Mutex<HashMap<String, Lookup>>,
}

/// A host's latest lookup, which may be in progress.
#[derive(Clone)]
struct Lookup {
    started_at: Instant,
    answer: Arc<SetOnce<Answer>>,
    /// An earlier lookup found these addresses.
    last_known: Option<Vec<IpAddr>>,
}

/// Opens a TCP connection to `HOST:PORT`, looking the host up afresh.
pub async fn connect(address: &str) -> io::Result<TcpStream> {
    let port: Option<u16> = address.rsplit_once(':').and_then(|(_, port)| port.parse().ok());
    let port = port.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "the address has no port"))?;
    let found = SYSTEM.resolve(host_of(address)).await.map_err(|why| io::Error::new(io::ErrorKind::NotFound, why))?;
    let addresses: Vec<SocketAddr> = found.into_iter().map(|ip| SocketAddr::new(ip, port)).collect();
    let socket = TcpStream::connect(&addresses[..]).await?;
    socket.set_nodelay(true).map(|()| socket)
}

/// Returns the host of `HOST:PORT`, without the brackets of an IPv6 address.
pub fn host_of(address: &str) -> &str {
    address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']'])
}

impl Resolver {
    fn new(look_up: impl Fn(&str) -> Answer + Send + Sync + 'static) -> Self {
        Self { look_up: Arc::new(look_up), hosts: Mutex::default() }
    }

    async fn resolve(&self, host: &str) -> Answer {
        if let Ok(ip) = host.parse() {
            return Ok(vec![ip]);
        }
        let Lookup { started_at, answer, last_known } = self.join_or_start(host)?;
        let Some(last_known) = last_known else { return answer.wait().await.clone() };
        let time_left = FALLBACK_AFTER.saturating_sub(started_at.elapsed());
        tokio::time::timeout(time_left, answer.wait()).await.map_or(Ok(last_known), Answer::clone)
    }

    fn join_or_start(&self, host: &str) -> Result<Lookup, String> {
        let mut hosts = self.hosts.lock();
        let last_known = match hosts.get(host).map(|lookup| (lookup, lookup.answer.get())) {
            Some((lookup, None)) => return Ok(lookup.clone()),
            Some((_, Some(Ok(addresses)))) => Some(addresses.clone()),
            Some((lookup, Some(Err(_)))) => lookup.last_known.clone(),
            None => None,
        };
        if hosts.len() >= MAX_HOSTS {
            hosts.retain(|_, lookup| !lookup.answer.initialized());
        }
        let lookup = Lookup { started_at: Instant::now(), answer: Arc::default(), last_known };
        let (look_up, name, answer) = (self.look_up.clone(), host.to_owned(), lookup.answer.clone());
        let thread = std::thread::Builder::new().name("resolver".into()).spawn(move || answer.set(look_up(&name)));
        thread.map_err(|error| format!("cannot start a thread to look up {host}: {error}"))?;
        hosts.insert(host.into(), lookup.clone());
        Ok(lookup)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
    use std::sync::mpsc;

    use futures_util::FutureExt;

    use super::*;

    fn at(last_byte: u8) -> Answer {
        Ok(vec![[10, 0, 0, last_byte].into()])
    }

    /// Each lookup waits for an answer from the sender. The counter says how many have begun.
    fn resolver() -> (Resolver, mpsc::Sender<Answer>, Arc<AtomicUsize>) {
        let ((sender, answers), lookups) = (mpsc::channel(), Arc::<AtomicUsize>::default());
        let (answers, counter) = (Mutex::new(answers), lookups.clone());
        let look_up = move |_: &str| {
            counter.fetch_add(1, SeqCst);
            answers.lock().recv().unwrap_or(Err("the test is over".into()))
        };
        (Resolver::new(look_up), sender, lookups)
    }

    #[tokio::test]
    async fn callers_that_give_up_share_one_lookup() {
        let (resolver, answers, lookups) = resolver();
        assert!((0..1000).all(|_| resolver.resolve("cache").now_or_never().is_none()));
        let (answer, _) = tokio::join!(biased; resolver.resolve("cache"), async { answers.send(at(1)) });
        assert_eq!((answer, lookups.load(SeqCst)), (at(1), 1));
    }

    #[tokio::test]
    async fn the_last_known_address_serves_while_the_resolver_hangs_and_a_late_answer_replaces_it() {
        let (resolver, answers, _) = resolver();
        answers.send(at(1)).unwrap();
        assert_eq!(resolver.resolve("cache").await, at(1));
        assert_eq!(resolver.resolve("cache").await, at(1));
        answers.send(at(2)).unwrap();
        while resolver.resolve("cache").await != at(2) {
            tokio::task::yield_now().await;
        }
    }

    #[tokio::test]
    async fn an_ip_address_is_not_looked_up() {
        assert_eq!(resolver().0.resolve(host_of("[::1]:7400")).await, Ok(vec!["::1".parse().unwrap()]));
    }
}
