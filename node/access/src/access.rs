//! Logging in, against the files as they were last read.

use std::sync::Arc;

use arc_swap::ArcSwap;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use parking_lot::Mutex;
use ringcache_base::{Error, Result};
use ringcache_client::internal::Dialer;
use tokio::sync::Semaphore;

use crate::keyring::Texts;
use crate::password::MAX_PASSWORD_BYTES;
use crate::{Caller, Keyring, SecurityOptions, User, UserId, secret, users};

pub struct Access {
    options: SecurityOptions,
    keyring: ArcSwap<Keyring>,
    /// Of the files that were last read, or of the reason why they could not be.
    digest: Mutex<Vec<u8>>,
    /// How this node calls the others' gRPC ports.
    pub dialer: Dialer,
    /// One slow check runs at a time, so that guessing cannot take the cores.
    slow_checks: Arc<Semaphore>,
}

/// A name, and a password.
#[derive(Clone, Copy)]
pub struct Login<'a>(pub Option<&'a [u8]>, pub &'a [u8]);

impl Access {
    /// The error is one line for a person.
    pub fn new(options: SecurityOptions) -> Result<Self, String> {
        let texts = Texts::read(&options)?;
        let (keyring, digest) = (ArcSwap::from_pointee(texts.parse(&options)?), texts.digest().into());
        let access =
            Self { options, keyring, digest, dialer: Dialer::default(), slow_checks: Semaphore::new(1).into() };
        access.equip_dialer();
        Ok(access)
    }

    pub fn keyring(&self) -> Arc<Keyring> {
        self.keyring.load_full()
    }

    pub fn has_users(&self) -> bool {
        self.options.has_users()
    }

    /// Whether any of the settings comes from a file, which may change.
    pub fn has_files(&self) -> bool {
        let keyring = self.keyring.load();
        self.has_users() || keyring.tls.is_some() || keyring.secrets.is_some()
    }

    pub fn requires_client_cert(&self) -> bool {
        self.options.tls_require_client_cert
    }

    /// Who a caller is before it has logged in.
    pub fn stranger(&self) -> Caller {
        if self.has_users() { Caller::Anonymous } else { Caller::Trusted }
    }

    /// The user for whom a command runs. One that this node does not know has no rights.
    pub fn caller(&self, id: UserId) -> Caller {
        let user = || self.keyring.load().users.get(&id).cloned().map_or(Caller::Anonymous, Caller::User);
        if id == UserId::default() { Caller::Trusted } else { user() }
    }

    /// To be called after [`prepare`](Self::prepare), if that is [needed](Self::needs_preparing).
    pub fn log_in(&self, login: Login<'_>) -> Result<Caller> {
        let user = self.user(login).filter(|user| user.has_password(login.1));
        user.map(Caller::User).ok_or(Error::WRONG_PASSWORD)
    }

    pub fn needs_preparing(&self, login: Login<'_>) -> bool {
        let is_unsure = |user: Arc<User>| user.passwords.iter().any(|it| it.matches(login.1).is_none());
        self.log_in(login).is_err() && self.user(login).is_some_and(is_unsure)
    }

    /// Checks the password against its stored hash, on another thread.
    pub async fn prepare(&self, login: Login<'_>) {
        if !self.needs_preparing(login) {
            return;
        }
        let (turn, given) = (self.slow_checks.clone().acquire_owned().await, login.1.to_vec());
        // Whoever had the last turn may have brought the same password.
        let Some(user) = self.user(login) else { return };
        let learn = move || {
            user.passwords
                .iter()
                .take_while(|_| !user.has_password(&given))
                .for_each(|password| password.learn(&given));
            (user, turn)
        };
        if let Ok((user, _turn)) = tokio::task::spawn_blocking(learn).await {
            self.keyring.load().inherit(&user);
        }
    }

    /// Who the `authorization` header of a gRPC or HTTP request names.
    pub async fn identify(&self, headers: &http::HeaderMap) -> Result<Caller> {
        let Some(header) = headers.get(http::header::AUTHORIZATION).filter(|_| self.has_users()) else {
            return Ok(self.stranger());
        };
        let (scheme, token) =
            str::from_utf8(header.as_bytes()).ok().and_then(|it| it.split_once(' ')).unwrap_or_default();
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

    fn equip_dialer(&self) {
        let Keyring { secrets, tls, .. } = &**self.keyring.load();
        self.dialer
            .set(secrets.as_ref().map(secret::Secrets::authorization), tls.as_ref().map(|tls| tls.client.clone()));
    }

    /// Returns whether anything has changed. Files that are wrong, or half written, leave everything as it was.
    pub fn reload(&self) -> bool {
        let texts = Texts::read(&self.options);
        let digest = texts.as_ref().map_or_else(|why| why.clone().into_bytes(), Texts::digest);
        if std::mem::replace(&mut *self.digest.lock(), digest.clone()) == digest {
            return false;
        }
        let keyring = texts.and_then(|texts| texts.parse(&self.options));
        let report =
            |why: String| tracing::error!("keeping the old security settings: {}", why.replace(char::is_control, " "));
        let Ok(keyring) = keyring.map_err(report) else { return false };
        self.keyring.load().users.values().for_each(|user| keyring.inherit(user));
        self.keyring.store(Arc::new(keyring));
        self.equip_dialer();
        tracing::info!("read the security files again");
        true
    }
}
