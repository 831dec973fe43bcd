//! Reads the security files into a `Keyring`: a snapshot of the users, the cluster secrets and the TLS settings.

use std::path::PathBuf;
use std::sync::Arc;

use hashbrown::HashMap;
use ring::digest::{Context, SHA256};
use ringcache_base::text;

use crate::secret::Secrets;
use crate::tls::Tls;
use crate::{SecurityOptions, User, UserId, password, users};

pub struct Keyring {
    pub(crate) users: HashMap<UserId, Arc<User>>,
    /// This is `None` if any node may join.
    pub secrets: Option<Secrets>,
    pub tls: Option<Tls>,
}

/// Holds the files' contents, which are dropped as soon as they have been hashed or parsed.
pub(crate) struct SecurityFiles<'a>([Option<SecurityFile<'a>>; 6]);

struct SecurityFile<'a> {
    flag: &'static str,
    path: &'a PathBuf,
    text: String,
}

impl Keyring {
    /// Copies the quick hashes from an earlier version of the user, so that a password that has passed the slow check
    /// need not pass it again.
    pub(crate) fn inherit(&self, old: &User) {
        for password in self.users.get(&old.id).iter().flat_map(|user| &user.passwords) {
            old.passwords.iter().for_each(|old| password.inherit(old));
        }
    }
}

impl SecurityFile<'_> {
    fn parse<'t, T>(&'t self, parse: impl FnOnce(&'t str) -> Result<T, String>) -> Result<T, String> {
        parse(&self.text).map_err(|why| format!("{} {}: {why}", self.flag, self.path.display()))
    }
}

impl<'a> SecurityFiles<'a> {
    pub(crate) fn read(options: &'a SecurityOptions) -> Result<Self, String> {
        let read = |flag: &'static str, path: &'a Option<PathBuf>| -> Result<Option<SecurityFile<'a>>, String> {
            let Some(path) = path else { return Ok(None) };
            let text = text::read(path).map_err(|why| format!("{flag} {}: {why}", path.display()))?;
            Ok(Some(SecurityFile { flag, path, text }))
        };
        Ok(Self([
            read("--password-file", &options.password_file)?,
            read("--users-file", &options.users_file)?,
            read("--cluster-secret-file", &options.cluster_secret_file)?,
            read("--tls-cert-file", &options.tls_cert_file)?,
            read("--tls-key-file", &options.tls_key_file)?,
            read("--tls-ca-file", &options.tls_ca_file)?,
        ]))
    }

    pub(crate) fn digest(&self) -> Vec<u8> {
        let mut digest = Context::new(&SHA256);
        self.0.iter().flatten().for_each(|file| digest.update(&[file.text.as_bytes(), b"\0"].concat()));
        digest.finish().as_ref().into()
    }

    pub(crate) fn parse(&self, options: &SecurityOptions) -> Result<Keyring, String> {
        let [password, named, secret, cert, key, ca] = self.0.each_ref().map(Option::as_ref);
        let mut users: HashMap<UserId, Arc<User>> = HashMap::new();
        let default = password.map(|file| file.parse(User::with_passwords)).transpose()?;
        for user in named.map(|file| file.parse(users::parse)).transpose()?.into_iter().flatten().chain(default) {
            if users.insert(user.id, Arc::new(user)).is_some() {
                return Err("--users-file and --password-file both define the user \"default\"".into());
            }
        }
        let secrets = secret.or(password).map(|file| file.parse(password::lines).map(|lines| Secrets::new(&lines)));
        let tls = cert.zip(key).map(|(cert, key)| {
            Tls::new(&cert.text, &key.text, &ca.unwrap_or(cert).text, options.tls_require_client_cert)
        });
        let secrets = secrets.transpose()?.or_else(|| options.has_users().then(Secrets::random));
        Ok(Keyring { users, secrets, tls: tls.transpose()? })
    }
}
