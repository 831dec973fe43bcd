//! What every part of a node uses: errors, replies, limits, clocks and locks. Internal to ringcache.

pub mod clock;
pub mod double;
mod error;
mod front;
pub mod glob;
mod key_positions;
mod latest;
pub mod limits;
pub mod lock;
mod reply;
pub mod sabotage;
mod shutdown;
pub mod text;

pub use error::{Error, Result, excerpt};
pub use front::Front;
pub use key_positions::{KeyPositions, Movable};
pub use latest::{Latest, Subscription};
pub use reply::{Protocol, Reply, ValueReply, is_null, write_value};
pub use shutdown::Shutdown;

/// The version of Redis whose behaviour the commands follow. Some clients choose features by it.
pub const REDIS_VERSION: &str = "7.4.0";
