//! Runs Lua scripts as Redis does.
//!
//! A [`Script`] runs in the sandboxed [`interpreter`] of the calling thread, under a [`meter`] of time and memory. It
//! reaches the data only through a [`Host`].

mod cache;
mod failure;
mod frame;
mod from_lua;
mod interpreter;
mod library;
mod meter;
mod source;
#[cfg(test)]
mod tests;
mod to_lua;

pub use cache::{Cache, Origin};
pub use interpreter::{Invocation, compile, run};
pub use meter::Limits;
pub use source::{Script, Sha};

use ringcache_base::{Reply, Result};

/// Runs the commands of a script.
pub trait Host {
    fn call(&mut self, args: &[&[u8]], may_write: bool, reply: &mut dyn Reply) -> Result;
}

/// Knows which commands exist.
pub trait CommandNames {
    fn contains(&self, name: &[u8]) -> bool;
}
