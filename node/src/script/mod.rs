//! Lua scripts, as Redis has them.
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

pub(crate) use cache::{Cache, Origin};
pub(crate) use interpreter::{Invocation, compile, run};
pub(crate) use meter::Limits;
pub(crate) use source::{Script, Sha};

use crate::command::{Reply, Result};

/// Runs the commands of a script.
pub(crate) trait Host {
    fn call(&mut self, args: &[&[u8]], may_write: bool, reply: &mut dyn Reply) -> Result;
}
