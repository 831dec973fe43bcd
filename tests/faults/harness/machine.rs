//! Faults of the machine under a node, which `machine.c` imposes.

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use tempfile::NamedTempFile;

use crate::support::{Cluster, Node};

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let built = NamedTempFile::new_in(directory).unwrap().into_temp_path();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/faults/machine.c");
    let flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", source, "-ldl", "-o"];
    assert!(Command::new("cc").args(flags).arg(&built).status().unwrap().success());
    // A rename leaves the library alone that the nodes of another test process have loaded.
    built.persist(directory.join("machine.so")).unwrap();
    directory.join("machine.so")
});

pub(crate) struct Machine(NamedTempFile);

impl Machine {
    /// Puts a node that has not been started on a machine of its own.
    pub(crate) fn under(node: &mut Node) -> Self {
        let faults = NamedTempFile::new().unwrap();
        faults.as_file().set_len(32).unwrap();
        let variables = [("LD_PRELOAD", &**LIBRARY), ("MACHINE_FAULTS", faults.path())];
        node.wrapper.push("env".into());
        node.wrapper.extend(variables.map(|(name, path)| format!("{name}={}", path.display())));
        Self(faults)
    }

    /// Plans a cluster, and returns it with the machine of each node.
    pub(crate) fn plan_cluster(size: usize, flags: &[&str]) -> (Cluster, Vec<Self>) {
        let mut cluster = Cluster::plan(size, flags);
        let machines = cluster.iter_mut().map(Self::under).collect();
        (cluster, machines)
    }

    pub(crate) fn set_clock_offset(&self, seconds: i64) {
        self.set(0, seconds);
    }

    pub(crate) fn delay_syncs(&self, delay: Duration) {
        self.set(1, delay.as_millis() as i64);
    }

    pub(crate) fn fail_syncs(&self, fails: bool) {
        self.set(2, if fails { rustix::io::Errno::IO.raw_os_error().into() } else { 0 });
    }

    pub(crate) fn delay_lookups(&self, delay: Duration) {
        self.set(3, delay.as_millis() as i64);
    }

    fn set(&self, field: u64, value: i64) {
        self.0.as_file().write_all_at(&value.to_ne_bytes(), 8 * field).unwrap();
    }
}
