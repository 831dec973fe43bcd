//! Keeps a server and its load off each other's core.

use std::ffi::OsStr;
use std::process::Command;

use super::Result;
use super::process::status_field;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Core {
    Server,
    Load,
}

impl Core {
    /// A command that runs on this core alone. `taskset` becomes the program, so the child's id is the program's.
    pub(crate) fn command(self, program: impl AsRef<OsStr>) -> Result<Command> {
        // Such as `0-3,8`. The first two are taken, because hyper-threads of one core are usually numbered far apart.
        let allowed = status_field("self", "Cpus_allowed_list")?;
        let mut cores: Vec<u32> = Vec::new();
        for range in allowed.split(',') {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            cores.extend(first.parse::<u32>()?..=last.parse()?);
        }
        let core = cores.get(self as usize).ok_or("the benchmark needs two cores")?;
        let mut command = Command::new("taskset");
        command.args(["--cpu-list", &core.to_string()]).arg(program);
        Ok(command)
    }
}
