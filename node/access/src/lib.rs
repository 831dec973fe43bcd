//! Decides who a caller is, and what it may do. Internal to ringcache. `docs/security.md` has the rules.

mod access;
mod caller;
mod keyring;
mod options;
pub mod password;
mod secret;
mod tls;
pub mod users;

pub use access::{Access, Login};
pub use caller::{Caller, Need};
pub use keyring::Keyring;
pub use options::SecurityOptions;
pub use secret::{Secret, Secrets};
pub use tls::Tls;
pub use users::{User, UserId};
