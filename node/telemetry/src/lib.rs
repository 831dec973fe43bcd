//! Holds what a node reports about itself: its current figures and their recent history. Internal to ringcache.

mod anomalies;
mod counters;
mod databases;
mod history;
mod latency;
mod logging;
mod stats;

pub use anomalies::AnomalyDetector;
pub use counters::{CountGuard, Counters, WaitPlace};
pub use databases::{Database, Databases};
pub use history::{History, Sample, Span};
pub use latency::{BOUNDS_US, Histogram, Latencies, Stopwatch};
pub use logging::{LogFormat, init_logging};
pub use stats::{DiskStatus, PeerTiming, Stats};
