//! The global options for logging in, and for TLS.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use clap::builder::BoolishValueParser;
use ringcache_client::{ConnectOptions, Tls};

use crate::error::{Error, Result};
use crate::trace;

const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Login and TLS")]
pub(crate) struct Login {
    /// A user of the nodes' --users-file
    #[arg(long, global = true, env = "RINGCACHE_USER", value_name = "NAME", default_value = "default")]
    pub(crate) user: String,
    /// A file with the password. Without one, the variable RINGCACHE_PASSWORD is used
    #[arg(long, global = true, env = "RINGCACHE_PASSWORD_FILE", value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Use TLS, and trust the system's authorities. The other TLS options imply it
    #[arg(long, global = true, env = "RINGCACHE_TLS", value_parser = BoolishValueParser::new())]
    tls: bool,
    /// Trust these authorities instead, in PEM
    #[arg(long, global = true, env = "RINGCACHE_TLS_CA_FILE", value_name = "FILE")]
    tls_ca_file: Option<PathBuf>,
    /// A certificate for nodes that ask for one, in PEM
    #[arg(long, global = true, env = "RINGCACHE_TLS_CERT_FILE", value_name = "FILE")]
    tls_cert_file: Option<PathBuf>,
    /// Its private key
    #[arg(long, global = true, env = "RINGCACHE_TLS_KEY_FILE", value_name = "FILE")]
    tls_key_file: Option<PathBuf>,
    /// The name to expect in the nodes' certificates [default: the host of each]
    #[arg(long, global = true, env = "RINGCACHE_TLS_SERVER_NAME", value_name = "NAME")]
    tls_server_name: Option<String>,
}

impl Login {
    pub(crate) fn uses_tls(&self) -> bool {
        self.tls || self.tls_ca_file.is_some() || self.tls_cert_file.is_some() || self.tls_server_name.is_some()
    }

    /// Of a file, the first line that has anything.
    pub(crate) fn password(&self) -> Result<Option<String>> {
        let Some(path) = &self.password_file else { return Ok(std::env::var("RINGCACHE_PASSWORD").ok()) };
        let text = read("--password-file", path)?;
        let line = text.lines().map(str::trim).find(|line| !line.is_empty());
        line.map(|line| Some(line.into())).ok_or_else(|| Error::Usage(format!("{} is empty", path.display())))
    }

    pub(crate) fn options(&self) -> Result<ConnectOptions> {
        let mut tls = self.tls_server_name.iter().fold(Tls::new(), Tls::server_name);
        if let Some(path) = &self.tls_ca_file {
            tls = tls.ca_pem(read("--tls-ca-file", path)?);
        }
        match (&self.tls_cert_file, &self.tls_key_file) {
            (Some(cert), Some(key)) => {
                tls = tls.identity_pem(read("--tls-cert-file", cert)?, read("--tls-key-file", key)?)
            }
            (None, None) => {}
            _ => return Err(Error::Usage("--tls-cert-file and --tls-key-file go together".into())),
        }
        let options = if self.uses_tls() { ConnectOptions::new().tls(tls) } else { ConnectOptions::new() };
        match self.password()? {
            Some(password) => Ok(options.user(&self.user, password)),
            None if self.user == "default" => Ok(options),
            None => Err(Error::Usage("--user needs --password-file, or the variable RINGCACHE_PASSWORD".into())),
        }
    }
}

/// Takes UTF-8, or UTF-16 with a byte-order mark, and any line ends.
pub(crate) fn read(flag: &str, path: &Path) -> Result<String> {
    let mut text = String::new();
    let read =
        File::open(path).and_then(trace::text).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_string(&mut text));
    let why = match read {
        Ok(bytes) if bytes as u64 > MAX_FILE_BYTES => "it is over the limit of 1 MiB".into(),
        Ok(_) if text.contains('\0') => "it looks like UTF-16 without a byte-order mark; save it as UTF-8".into(),
        Ok(_) => return Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")),
        Err(error) => error.to_string(),
    };
    Err(Error::Usage(format!("cannot read {flag} {}: {why}", path.display())))
}
