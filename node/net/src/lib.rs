//! Listens on a node's ports, and tracks the connections that they accept. Internal to ringcache.

mod accepted;
mod clients;
mod listener;
mod port;
mod security_files;
mod stream;

pub use accepted::{Accepted, ClientGuard};
pub use clients::{Client, ClientInfo, Clients, MemoryCharge, SubscriptionCounts};
pub use listener::{Listener, bind};
pub use port::Port;
pub use security_files::follow_security_files;
pub use stream::Stream;
