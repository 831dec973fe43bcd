//! Locks with fencing tokens.

use std::fmt;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::watch;
use tokio::time::{sleep_until, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::args::Args;
use crate::client::MAX_TIMEOUT;
use crate::{Client, Error, Result, Value};

const RETRY_GAP: Duration = Duration::from_millis(50);

/// A lock that any process may hold, one at a time. From [`Client::lock`].
///
/// A holder that is paused can lose it without knowing. So pass its [token](LockGuard::token) to whatever it protects,
/// and have that refuse a lower token than one that it has seen.
///
/// ```
/// # use std::time::Duration;
/// # async fn rebuild_index(_: u128) {}
/// # ringcache_testbed::run(async |cache| {
/// let guard = cache.lock("reindex").acquire().await?;
/// assert!(cache.lock("reindex").try_acquire().await?.is_none());
/// tokio::select! {
///     () = rebuild_index(guard.token()) => {}
///     () = guard.lost() => eprintln!("another process may have the lock now"),
/// }
/// # Ok(()) });
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Lock {
    client: Client,
    key: Bytes,
    lease: Duration,
    owner: String,
}

/// A held lock. It is renewed in the background, and released when this is dropped.
#[must_use = "the lock is released when this is dropped"]
pub struct LockGuard {
    token: u128,
    /// `None` once it is lost.
    held_until: watch::Receiver<Option<Instant>>,
    _keeper: AbortOnDropHandle<()>,
    attempt: Attempt,
}

/// One try for a lock, under an owner's name of its own. Dropping it releases whatever it may have got.
struct Attempt {
    lock: Lock,
    may_hold: bool,
}

impl Client {
    /// A handle on the lock with this key.
    pub fn lock(&self, key: impl AsRef<[u8]>) -> Lock {
        let (key, owner) = (Bytes::copy_from_slice(key.as_ref()), format!("pid {}", std::process::id()));
        Lock { client: self.clone(), key, lease: Duration::from_secs(10), owner }
    }
}

impl Lock {
    /// How long the lock outlasts a holder that has died. Ten seconds by default, and at least 100 ms. With less than
    /// three seconds, a failover can cost the holder its lock.
    pub fn lease(self, lease: Duration) -> Self {
        Self { lease: lease.clamp(Duration::from_millis(100), MAX_TIMEOUT), ..self }
    }

    /// A name for people to see, by default the process id. Two guards with one name still exclude each other.
    pub fn owner(self, name: impl Into<String>) -> Self {
        Self { owner: name.into(), ..self }
    }

    /// Waits for as long as it takes.
    pub async fn acquire(&self) -> Result<LockGuard> {
        loop {
            if let Some(guard) = self.acquire_timeout(MAX_TIMEOUT).await? {
                return Ok(guard);
            }
        }
    }

    /// `None` if another has it.
    pub async fn try_acquire(&self) -> Result<Option<LockGuard>> {
        self.acquire_timeout(Duration::ZERO).await
    }

    /// `None` if another still has it after this long.
    pub async fn acquire_timeout(&self, timeout: Duration) -> Result<Option<LockGuard>> {
        let lock = self.clone().owner(format!("{}#{:032x}", self.owner, rand::random::<u128>()));
        let (mut attempt, start, mut was_slow) = (Attempt { lock, may_hold: true }, Instant::now(), false);
        loop {
            let (lock, sent_at) = (&attempt.lock, Instant::now());
            // An owner that has the lock gets it again, and so learns from when its lease counts.
            match self.client.query::<Option<Bytes>>(lock.args("LOCK.ACQUIRE").millis(self.lease)).await? {
                Some(_) if sent_at.elapsed() > self.lease / 3 && !std::mem::replace(&mut was_slow, true) => continue,
                Some(token) => return LockGuard::new(attempt, token, sent_at).map(Some),
                None => {}
            }
            let Some(left) = timeout.checked_sub(start.elapsed()).filter(|left| !left.is_zero()) else {
                attempt.may_hold = false;
                return Ok(None);
            };
            match self.client.call(lock.args("LOCK.WAIT").millis(self.lease).wait(left)).await {
                Ok(_) | Err(Error::OutcomeUnknown(_) | Error::Timeout) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// The name of the owner that has it now.
    pub async fn holder(&self) -> Result<Option<String>> {
        let fields: Vec<(Bytes, Value)> = self.client.query(Args::repeatable("LOCK.INFO").key(&self.key)).await?;
        let owner: Option<Bytes> = fields.into_iter().next().map(|(_, owner)| owner.decode()).transpose()?;
        let name = |owner: &str| owner.rsplit_once('#').map_or(owner, |(name, _)| name).to_owned();
        Ok(owner.map(|owner| name(&String::from_utf8_lossy(&owner))))
    }

    fn args(&self, name: &'static str) -> Args {
        Args::repeatable(name).key(&self.key).data(&self.owner)
    }

    /// The end of a lease that was asked for at this time. The rest allows for the clocks' rates.
    fn end_of_lease(&self, sent_at: Instant) -> Instant {
        sent_at + self.lease / 100 * 98
    }

    async fn keep(self, mut sent_at: Instant, held_until: watch::Sender<Option<Instant>>) {
        let (mut until, mut renew_at) = (self.end_of_lease(sent_at), sent_at + self.lease / 3);
        loop {
            let renewal = async {
                sleep_until(renew_at.into()).await;
                sent_at = Instant::now();
                self.client.query::<bool>(self.args("LOCK.RENEW").millis(self.lease)).await
            };
            match timeout_at(until.into(), renewal).await {
                Ok(Ok(true)) if Instant::now() < until => {
                    (until, renew_at) = (self.end_of_lease(sent_at), sent_at + self.lease / 3);
                    held_until.send_replace(Some(until));
                }
                Ok(Err(_)) => renew_at = Instant::now() + RETRY_GAP,
                _ => break,
            }
        }
        tracing::warn!(key = %self.key.escape_ascii(), "a lock has been lost");
        held_until.send_replace(None);
    }
}

impl LockGuard {
    fn new(attempt: Attempt, token: Bytes, sent_at: Instant) -> Result<Self> {
        let number = str::from_utf8(&token).ok().and_then(|hex| u128::from_str_radix(hex, 16).ok());
        let token = number.ok_or_else(|| Value::Data(token).unexpected("a fencing token"))?;
        let (sender, held_until) = watch::channel(Some(attempt.lock.end_of_lease(sent_at)));
        let keeper = AbortOnDropHandle::new(tokio::spawn(attempt.lock.clone().keep(sent_at, sender)));
        Ok(Self { token, held_until, _keeper: keeper, attempt })
    }

    /// The fencing token, which is higher than that of every earlier holder. As `format!("{token:032x}")`, it sorts the
    /// same way as text, and is what Redis clients get.
    pub fn token(&self) -> u128 {
        self.token
    }

    /// False once the lock has been taken away, or its lease may have run out.
    pub fn is_held(&self) -> bool {
        self.held_until.borrow().is_some_and(|until| Instant::now() < until)
    }

    /// Completes when [`is_held`](Self::is_held) turns false.
    pub async fn lost(&self) {
        let _ = self.held_until.clone().wait_for(Option::is_none).await;
    }

    /// Releases the lock, and waits until it is free. Dropping the guard does not wait, and so may not get that far in
    /// a process that is ending.
    pub async fn release(self) -> Result<()> {
        let Self { mut attempt, _keeper: keeper, .. } = self;
        drop(keeper);
        let lock = &attempt.lock;
        lock.client.query(lock.args("LOCK.RELEASE")).await.inspect(|()| attempt.may_hold = false)
    }
}

impl fmt::Debug for LockGuard {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = formatter.debug_struct("LockGuard");
        fields.field("key", &self.attempt.lock.key).field("token", &self.token).finish_non_exhaustive()
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if self.may_hold {
            self.lock.client.send_later(self.lock.args("LOCK.RELEASE"));
        }
    }
}
