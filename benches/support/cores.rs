//! Keeps a server and its load off each other's core.

use std::ffi::OsStr;
use std::process::Command;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use super::Result;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Core {
    Server,
    Load,
}

impl Core {
    /// A command that runs on this core alone. `taskset` becomes the program, so the child's id is the program's.
    pub(crate) fn command(self, program: impl AsRef<OsStr>) -> Result<Command> {
        let mut command = Command::new("taskset");
        command.args(["--cpu-list", &self.number()?.to_string()]).arg(program);
        Ok(command)
    }

    /// Keeps the calling thread on this core meanwhile.
    pub(crate) fn run<T>(self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let (allowed, mut own) = (sched_getaffinity(None)?, CpuSet::new());
        own.set(self.number()?);
        sched_setaffinity(None, &own)?;
        let result = work();
        sched_setaffinity(None, &allowed)?;
        result
    }

    /// The first two are taken, because hyper-threads of one core are usually numbered far apart.
    fn number(self) -> Result<usize> {
        let allowed = sched_getaffinity(None)?;
        Ok((0..CpuSet::MAX_CPU)
            .filter(|&core| allowed.is_set(core))
            .nth(self as usize)
            .ok_or("the benchmark needs two cores")?)
    }
}
