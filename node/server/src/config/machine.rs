//! Works out the defaults that depend on the machine or the container.

use std::fs::read_to_string;
use std::path::Path;

/// The machine is assumed to have this much memory if the system does not report the amount.
const UNKNOWN_MEMORY_BYTES: u64 = 4 << 30;

/// Returns the number of usable cores, allowing for a cgroup's CPU quota and the affinity mask.
pub(super) fn threads() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub(super) fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

pub(super) fn default_max_memory() -> u64 {
    container_memory().map_or(machine_memory().unwrap_or(UNKNOWN_MEMORY_BYTES) / 4, |limit| limit / 4 * 3)
}

pub(super) fn default_max_client_memory() -> u64 {
    container_memory().map_or(u64::MAX, |limit| limit / 8).clamp(16 << 20, 1 << 30)
}

fn container_memory() -> Option<u64> {
    let cgroups = read_to_string("/proc/self/cgroup").ok()?;
    let limit = cgroup_limit(Path::new("/sys/fs/cgroup"), &cgroups);
    limit.filter(|&limit| limit < machine_memory().unwrap_or(UNKNOWN_MEMORY_BYTES))
}

fn machine_memory() -> Option<u64> {
    let meminfo = read_to_string("/proc/meminfo").ok()?;
    let total = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    ringcache_proto::size::parse(total).ok()
}

/// Returns the lowest memory limit on this process's cgroup or any of its ancestors, under cgroups version 1 or 2.
fn cgroup_limit(root: &Path, cgroups: &str) -> Option<u64> {
    let limits = cgroups.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => ("", "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => ("memory", "memory.limit_in_bytes"),
            _ => return None,
        };
        let limit =
            |group: &Path| read_to_string(root.join(mount).join(group).join(file)).ok()?.trim().parse::<u64>().ok();
        Path::new(path.trim_start_matches('/')).ancestors().filter_map(limit).min()
    });
    limits.min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parent_cgroup_limits_its_children() {
        let root = tempfile::tempdir().unwrap();
        std::fs::create_dir_all(root.path().join("pod/app")).unwrap();
        std::fs::write(root.path().join("pod/app/memory.max"), "max\n").unwrap();
        assert_eq!(cgroup_limit(root.path(), "0::/pod/app\n"), None);
        std::fs::write(root.path().join("pod/memory.max"), "1000\n").unwrap();
        assert_eq!(cgroup_limit(root.path(), "1:cpu:/\n0::/pod/app\n"), Some(1000));
    }
}
