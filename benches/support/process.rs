//! A child process, and what the kernel has counted for it.

use std::fs::{self, File};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use tempfile::TempDir;

use super::Result;

const PATIENCE: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const LOG: &str = "output.log";

/// Runs in a directory of its own. Dropping it kills the process and removes the directory.
pub(crate) struct Process {
    child: Child,
    command: Command,
    directory: TempDir,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Result<Self> {
        let directory = TempDir::new()?;
        let mut own = Command::new(command.get_program());
        own.args(command.get_args()).envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        let log = File::create(directory.path().join(LOG))?;
        own.current_dir(&directory).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let child = own.spawn().map_err(|error| format!("cannot run {command:?}: {error}"))?;
        Ok(Self { child, command: own, directory })
    }

    /// Kills it, and runs it again in the same directory. Returns when it began.
    pub(crate) fn restart(&mut self) -> Result<Instant> {
        self.child.kill().and_then(|()| self.child.wait())?;
        let start = Instant::now();
        self.child = self.command.spawn()?;
        Ok(start)
    }

    /// Fails, with the process's output, if it exits or takes too long.
    pub(crate) fn wait_until(&self, what: &str, condition: impl Fn() -> bool) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        while !condition() {
            if self.has_exited()? || Instant::now() > deadline {
                let log = fs::read_to_string(self.directory.path().join(LOG))?;
                return Err(format!("gave up waiting until {what}:\n{log}").into());
            }
            std::thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    pub(crate) fn has_printed(&self, text: &str) -> bool {
        fs::read_to_string(self.directory.path().join(LOG)).is_ok_and(|log| log.contains(text))
    }

    pub(crate) fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// Leaves the child unreaped, so that its id stays its own until it is dropped.
    fn has_exited(&self) -> Result<bool> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        Ok(waitid(WaitId::Pid(Pid::from_child(&self.child)), options)?.is_some())
    }

    /// User and system time, over all threads.
    pub(crate) fn cpu_seconds(&self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
        // The name may hold spaces. `utime` and `stime` are the 12th and 13th fields after it.
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        let ticks = fields.skip(11).take(2).map(str::parse::<f64>).sum::<std::result::Result<f64, _>>()?;
        Ok(ticks / rustix::param::clock_ticks_per_second() as f64)
    }

    pub(crate) fn resident_bytes(&self) -> Result<u64> {
        self.status_bytes("VmRSS")
    }

    pub(crate) fn peak_resident_bytes(&self) -> Result<u64> {
        self.status_bytes("VmHWM")
    }

    fn status_bytes(&self, name: &str) -> Result<u64> {
        let kibibytes: u64 = status_field(&self.child.id().to_string(), name)?.trim_end_matches(" kB").parse()?;
        Ok(kibibytes << 10)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn status_field(process: &str, name: &str) -> Result<String> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))?;
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    Ok(value.ok_or_else(|| format!("/proc/{process}/status has no {name}"))?.trim().to_owned())
}
