//! Hashes and checks passwords. A node keeps only their hashes.
//!
//! A stored hash is slow to check on purpose. So a password that has passed is remembered as a quick hash too, under
//! a key that exists only in this process.

use std::num::NonZeroU32;
use std::sync::{LazyLock, OnceLock};

use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD as BASE64;
use ring::{hmac, pbkdf2};

const SCHEME: &str = "pbkdf2-sha256";
const ITERATIONS: NonZeroU32 = NonZeroU32::new(600_000).unwrap();
const MAX_ITERATIONS: u32 = 10_000_000;
pub(crate) const MAX_PASSWORD_BYTES: usize = 4096;

static QUICK_KEY: LazyLock<hmac::Key> =
    LazyLock::new(|| hmac::Key::new(hmac::HMAC_SHA256, &rand::random::<[u8; 32]>()));

pub(crate) struct Password {
    stored: Option<Stored>,
    quick: OnceLock<hmac::Tag>,
}

#[derive(PartialEq, Eq)]
struct Stored {
    iterations: NonZeroU32,
    salt: Vec<u8>,
    digest: [u8; 32],
}

/// Hashes a password for a users file, as `pbkdf2-sha256:ITERATIONS:SALT:DIGEST` with the last two parts in base64.
pub fn hash(password: &str) -> String {
    let salt = rand::random::<[u8; 16]>();
    let digest = stretch(password, &salt, ITERATIONS);
    format!("{SCHEME}:{ITERATIONS}:{}:{}", BASE64.encode(salt), BASE64.encode(digest))
}

pub(crate) fn stretch(password: &str, salt: &[u8], iterations: NonZeroU32) -> [u8; 32] {
    let mut digest = [0; 32];
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, iterations, salt, password.as_bytes(), &mut digest);
    digest
}

/// Returns the secrets in a file, one from each line. A file has several while a secret is being rotated.
pub fn lines(text: &str) -> Result<Vec<&str>, String> {
    let lines: Vec<&str> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    match lines.len() {
        0 => Err("it is empty".into()),
        5.. => Err("it has more than four lines, and each line is a password".into()),
        _ if lines.iter().any(|line| line.len() > MAX_PASSWORD_BYTES) => Err("a password is at most 4 KiB".into()),
        _ => Ok(lines),
    }
}

impl Password {
    pub(crate) fn plain(password: &str) -> Self {
        Self { stored: None, quick: hmac::sign(&QUICK_KEY, password.as_bytes()).into() }
    }

    /// Reads what [`hash`] wrote.
    pub(crate) fn hashed(text: &str) -> Option<Self> {
        let [SCHEME, iterations, salt, digest] = text.trim().split(':').collect::<Vec<&str>>()[..] else { return None };
        let iterations = iterations.parse().ok().filter(|count: &NonZeroU32| count.get() <= MAX_ITERATIONS)?;
        let salt = BASE64.decode(salt).ok()?;
        let digest = BASE64.decode(digest).ok()?.try_into().ok()?;
        Some(Self { stored: Some(Stored { iterations, salt, digest }), quick: OnceLock::new() })
    }

    /// Checks a password against the quick hash. Returns `None` if there is no quick hash yet, so that only
    /// [`verify_slowly`](Self::verify_slowly) can tell.
    pub(crate) fn matches(&self, given: &[u8]) -> Option<bool> {
        self.quick.get().map(|quick| hmac::verify(&QUICK_KEY, given, quick.as_ref()).is_ok())
    }

    /// Copies the quick hash from `old`, if both have the same stored hash.
    pub(crate) fn inherit(&self, old: &Self) {
        if let Some(&quick) = old.quick.get().filter(|_| self.stored.is_some() && self.stored == old.stored) {
            self.quick.get_or_init(|| quick);
        }
    }

    /// Checks a password against the stored hash, and records its quick hash if it matches. This takes about a tenth of
    /// a second.
    pub(crate) fn verify_slowly(&self, given: &[u8]) {
        if let Some(Stored { iterations, salt, digest }) = self.stored.as_ref().filter(|_| self.quick.get().is_none())
            && pbkdf2::verify(pbkdf2::PBKDF2_HMAC_SHA256, *iterations, salt, given, digest).is_ok()
        {
            self.quick.get_or_init(|| hmac::sign(&QUICK_KEY, given));
        }
    }
}
