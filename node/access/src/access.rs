//! Checks logins against the security files as they were last read.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parking_lot::Mutex;
use ringcache_base::{Error, Result};
use ringcache_client::internal::Dialer;
use tokio::sync::Semaphore;

use crate::keyring::SecurityFiles;
use crate::password::MAX_PASSWORD_BYTES;
use crate::{Caller, Keyring, SecurityOptions, User, UserId, secret, users};

/// The quick hash tells a wrong password in a microsecond, so its refusal is held back for about as long as the slow one takes.
const REFUSAL_DELAY: Duration = Duration::from_millis(100);

pub struct Access {
    options: SecurityOptions,
    keyring: ArcSwap<Keyring>,
    /// This is a digest of the files as last read, or the error if they could not be read. A reload compares it to
    /// detect changes.
    digest: Mutex<Vec<u8>>,
    /// This node calls the other nodes' gRPC ports through this dialer.
    pub dialer: Dialer,
    /// Only one slow password check runs at a time, so that a client that guesses passwords cannot occupy every core.
    slow_checks: Arc<Semaphore>,
    /// Wrong logins are refused one at a time, so that more connections do not get more answers.
    refusals: Semaphore,
}

/// Holds a user's name, if one was given, and a password.
#[derive(Clone, Copy)]
pub struct Login<'a>(pub Option<&'a [u8]>, pub &'a [u8]);

impl Access {
    /// Reads the security files. The error is one line for a person.
    pub fn new(options: SecurityOptions) -> Result<Self, String> {
        let files = SecurityFiles::read(&options)?;
        let keyring = ArcSwap::from_pointee(files.parse(&options)?);
        let digest = files.digest().into();
        let access = Self {
            options,
            keyring,
            digest,
            dialer: Dialer::default(),
            slow_checks: Semaphore::new(1).into(),
            refusals: Semaphore::new(1),
        };
        access.configure_dialer();
        Ok(access)
    }

    pub fn keyring(&self) -> Arc<Keyring> {
        self.keyring.load_full()
    }

    pub fn has_users(&self) -> bool {
        self.options.has_users()
    }

    /// Returns whether any of the settings comes from a file, which may change.
    pub fn has_files(&self) -> bool {
        let keyring = self.keyring.load();
        self.has_users() || keyring.tls.is_some() || keyring.secrets.is_some()
    }

    pub fn requires_client_cert(&self) -> bool {
        self.options.tls_require_client_cert
    }

    /// Returns who a caller is before it has logged in.
    pub fn caller_before_login(&self) -> Caller {
        if self.has_users() { Caller::Anonymous } else { Caller::Trusted }
    }

    /// Returns the caller for whom a command with this user id runs. A user whom this node does not know has no rights.
    pub fn caller(&self, id: UserId) -> Caller {
        let user = || self.keyring.load().users.get(&id).cloned().map_or(Caller::Anonymous, Caller::User);
        if id == UserId::default() { Caller::Trusted } else { user() }
    }

    /// Checks a login against the quick hashes. Call [`prepare`](Self::prepare) first, if that is
    /// [needed](Self::needs_slow_check).
    pub fn log_in(&self, login: Login<'_>) -> Result<Caller> {
        let user = self.user(login).filter(|user| user.has_password(login.1));
        user.map(Caller::User).ok_or(Error::WRONG_PASSWORD)
    }

    /// Returns whether the login cannot be accepted at once: either it is wrong, or only the stored hash can tell.
    pub fn needs_slow_check(&self, login: Login<'_>) -> bool {
        self.has_users() && self.log_in(login).is_err()
    }

    fn needs_stored_hash(&self, login: Login<'_>) -> bool {
        let is_unsure = |user: Arc<User>| user.passwords.iter().any(|password| password.matches(login.1).is_none());
        self.user(login).is_some_and(is_unsure)
    }

    /// Does the slow part of a login. A wrong one takes at least a tenth of a second, whether or not its user exists.
    pub async fn prepare(&self, login: Login<'_>) {
        if !self.needs_slow_check(login) {
            return;
        }
        if self.needs_stored_hash(login) {
            self.check_stored_hash(login).await;
        }
        if self.needs_slow_check(login) {
            let _turn = self.refusals.acquire().await;
            tokio::time::sleep(REFUSAL_DELAY).await;
        }
    }

    /// Checks the password against its stored hash, on another thread.
    async fn check_stored_hash(&self, login: Login<'_>) {
        let turn = self.slow_checks.clone().acquire_owned().await;
        let given = login.1.to_vec();
        // The previous slow check may have verified the same password, so the user is looked up again now.
        let Some(user) = self.user(login) else { return };
        let verify_slowly = move || {
            user.passwords
                .iter()
                .take_while(|_| !user.has_password(&given))
                .for_each(|password| password.verify_slowly(&given));
            (user, turn)
        };
        if let Ok((user, _turn)) = tokio::task::spawn_blocking(verify_slowly).await {
            self.keyring.load().inherit(&user);
        }
    }

    /// Returns the caller whom the `authorization` header of a gRPC or HTTP request names.
    pub async fn identify(&self, headers: &http::HeaderMap) -> Result<Caller> {
        let Some(header) = headers.get(http::header::AUTHORIZATION).filter(|_| self.has_users()) else {
            return Ok(self.caller_before_login());
        };
        let (scheme, token) =
            str::from_utf8(header.as_bytes()).ok().and_then(|value| value.split_once(' ')).unwrap_or_default();
        let pair = BASE64_STANDARD.decode(token).unwrap_or_default();
        let login = match pair.iter().position(|&byte| byte == b':') {
            _ if scheme == secret::SCHEME => {
                let is_node = self.keyring.load().secrets.as_ref().is_some_and(|secrets| secrets.authorize(token));
                return if is_node { Ok(Caller::Trusted) } else { Err(Error::WRONG_SECRET) };
            }
            _ if scheme.eq_ignore_ascii_case("bearer") => Login(None, token.as_bytes()),
            Some(colon) if scheme.eq_ignore_ascii_case("basic") => Login(Some(&pair[..colon]), &pair[colon + 1..]),
            _ => return Err(Error::WRONG_PASSWORD),
        };
        self.prepare(login).await;
        self.log_in(login)
    }

    fn user(&self, Login(name, password): Login<'_>) -> Option<Arc<User>> {
        let name = name.filter(|name| !name.is_empty()).unwrap_or(users::DEFAULT.as_bytes());
        let user = self.keyring.load().users.get(&UserId::of(name)).cloned();
        user.filter(|user| user.name.as_bytes() == name && password.len() <= MAX_PASSWORD_BYTES)
    }

    pub fn is_current(&self, user: &User) -> bool {
        self.keyring.load().users.get(&user.id).is_some_and(|now| now.has_rights_of(user))
    }

    fn configure_dialer(&self) {
        let Keyring { secrets, tls, .. } = &**self.keyring.load();
        self.dialer
            .set(secrets.as_ref().map(secret::Secrets::authorization), tls.as_ref().map(|tls| tls.client.clone()));
    }

    /// Reads the files again, and returns whether the settings have changed. Files that are invalid or half written
    /// leave the old settings in force.
    pub fn reload(&self) -> bool {
        let files = SecurityFiles::read(&self.options);
        let digest = files.as_ref().map_or_else(|why| why.clone().into_bytes(), SecurityFiles::digest);
        if std::mem::replace(&mut *self.digest.lock(), digest.clone()) == digest {
            return false;
        }
        let keyring = files.and_then(|files| files.parse(&self.options));
        let report =
            |why: String| tracing::error!("keeping the old security settings: {}", why.replace(char::is_control, " "));
        let Ok(keyring) = keyring.map_err(report) else { return false };
        self.keyring.load().users.values().for_each(|user| keyring.inherit(user));
        self.keyring.store(Arc::new(keyring));
        self.configure_dialer();
        tracing::info!("read the security files again");
        true
    }
}
