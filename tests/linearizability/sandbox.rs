//! Moves the run into network, mount and PID namespaces of its own.
//!
//! Nothing in there has a route to the outside. And however the run ends, the kernel ends every process in there and
//! removes the bridge, the nodes' namespaces and their data, so there is no cleanup to get wrong.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

const INSIDE: &str = "RINGCACHE_FAULT_RUN_SANDBOX";
const NEEDS: [(&str, &str); 4] =
    [("unshare", "util-linux"), ("mount", "mount"), ("ip", "iproute2"), ("nft", "nftables")];

/// Executes this program again inside the sandbox. Returns `Ok` only there.
pub(crate) fn enter() -> Result<(), String> {
    if env::var_os(INSIDE).is_some() && std::process::id() == 1 {
        return Ok(());
    }
    if !rustix::process::geteuid().is_root() {
        return Err("the fault run makes network namespaces, so it must run as root".into());
    }
    let path = format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap_or_default());
    for (program, package) in NEEDS {
        if !env::split_paths(&path).any(|directory| directory.join(program).is_file()) {
            return Err(format!("the fault run needs `{program}`, which is in Debian's package {package}"));
        }
    }
    // `ip netns` keeps its names under /run, and the nodes' directories go there too.
    let error = Command::new("unshare")
        .args(["--net", "--mount", "--pid", "--kill-child", "--mount-proc"])
        .args(["sh", "-c", r#"mount -t tmpfs tmpfs /run && exec "$@""#, "sh"])
        .arg(env::current_exe().map_err(|error| format!("cannot find this program: {error}"))?)
        .args(env::args_os().skip(1))
        .envs([(INSIDE, "1"), ("PATH", &path), ("TMPDIR", "/run")])
        .exec();
    Err(format!("cannot run unshare: {error}"))
}
