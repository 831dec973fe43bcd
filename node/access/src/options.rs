//! Defines the security flags, and checks that they fit together.

use std::path::PathBuf;

use clap::Args;
use clap::builder::BoolishValueParser;

#[derive(Clone, Debug, Default, Args)]
#[group(skip)]
#[command(next_help_heading = "Security. The files are read again when they change")]
pub struct SecurityOptions {
    /// A file with the password of the user `default`, who may do everything
    #[arg(long, env = "RINGCACHE_PASSWORD_FILE", value_name = "FILE")]
    pub(crate) password_file: Option<PathBuf>,
    /// A TOML file of users, with their rights by key prefix
    #[arg(long, env = "RINGCACHE_USERS_FILE", value_name = "FILE")]
    pub(crate) users_file: Option<PathBuf>,
    /// A file with the secret by which nodes know each other [default: --password-file]
    #[arg(long, env = "RINGCACHE_CLUSTER_SECRET_FILE", value_name = "FILE")]
    pub(crate) cluster_secret_file: Option<PathBuf>,
    /// Turns on TLS on every port, with this certificate chain in PEM
    #[arg(long, env = "RINGCACHE_TLS_CERT_FILE", value_name = "FILE")]
    pub(crate) tls_cert_file: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, env = "RINGCACHE_TLS_KEY_FILE", value_name = "FILE")]
    pub(crate) tls_key_file: Option<PathBuf>,
    /// The authorities that sign other nodes' and clients' certificates [default: --tls-cert-file]
    #[arg(long, env = "RINGCACHE_TLS_CA_FILE", value_name = "FILE")]
    pub(crate) tls_ca_file: Option<PathBuf>,
    /// Refuses clients without a certificate from one of those authorities
    #[arg(long, env = "RINGCACHE_TLS_REQUIRE_CLIENT_CERT", value_parser = BoolishValueParser::new())]
    pub(crate) tls_require_client_cert: bool,
    /// Listens beyond loopback although whoever reaches a port can read and change everything
    #[arg(long, env = "RINGCACHE_ALLOW_UNAUTHENTICATED", value_parser = BoolishValueParser::new())]
    allow_unauthenticated: bool,
}

impl SecurityOptions {
    /// Returns whether anybody may connect, with neither a login nor a certificate.
    pub fn is_open(&self) -> bool {
        !self.has_users() && !self.tls_require_client_cert
    }

    pub(crate) fn has_users(&self) -> bool {
        self.password_file.is_some() || self.users_file.is_some()
    }

    pub(crate) fn secret_file(&self) -> Option<&PathBuf> {
        self.cluster_secret_file.as_ref().or(self.password_file.as_ref())
    }

    /// Checks that the flags fit together and are safe. The error says what to change.
    pub fn check(&self, is_exposed: bool, has_seeds: bool) -> Result<(), String> {
        let has_cert = self.tls_cert_file.is_some();
        let refusal = if has_cert != self.tls_key_file.is_some() {
            "--tls-cert-file and --tls-key-file go together"
        } else if !has_cert && (self.tls_ca_file.is_some() || self.tls_require_client_cert) {
            "--tls-ca-file and --tls-require-client-cert need --tls-cert-file and --tls-key-file"
        } else if self.tls_require_client_cert && self.tls_ca_file.is_none() {
            "--tls-require-client-cert needs --tls-ca-file, to say whose certificates count"
        } else if self.has_users() && has_seeds && self.secret_file().is_none() {
            "with --users-file, the nodes of a cluster need the same --cluster-secret-file to know each other"
        } else if is_exposed && self.is_open() && !self.allow_unauthenticated {
            "refusing to listen beyond loopback with no authentication: give --password-file FILE (or --users-file), or \
             on a network that you trust, --allow-unauthenticated"
        } else {
            return Ok(());
        };
        Err(refusal.into())
    }
}
