//! What benchmarks share: servers as child processes, the programs that talk to them, and the table of results.
//!
//! It needs Linux, for `/proc` and `taskset`.

#![allow(dead_code, reason = "each benchmark uses a part")]

pub(crate) mod chart;
pub(crate) mod clusters;
pub(crate) mod cores;
pub(crate) mod process;
pub(crate) mod results;
pub(crate) mod server;
pub(crate) mod tools;

pub(crate) type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
