//! Ends the process on any panic.
//!
//! A panic may leave a shard half changed, or a task gone that the node depends on. A node whose state is in doubt must
//! not go on serving, replicating or saving it. Once it has exited, its followers take over, and it loads what its files
//! had when it starts again.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::Write;
use std::panic::PanicHookInfo;

/// Rust's own exit status for a panic.
const EXIT_STATUS: i32 = 101;

pub(crate) fn exit_on_panic() {
    std::panic::set_hook(Box::new(report_and_exit));
}

/// This runs before any unwinding, so the thread still holds its locks, and no other thread sees what it left half done.
fn report_and_exit(panic: &PanicHookInfo<'_>) {
    let thread = std::thread::current();
    let report =
        format!("stopping at once because of a bug: the thread {} {panic}", thread.name().unwrap_or("without a name"));
    let report = report.replace(char::is_control, " ");
    if tracing::enabled!(tracing::Level::ERROR) {
        tracing::error!("{report}");
    } else {
        let _ = writeln!(std::io::stderr(), "ringcache: {report}");
    }
    let backtrace = Backtrace::capture();
    if backtrace.status() == BacktraceStatus::Captured {
        let _ = writeln!(std::io::stderr(), "{backtrace}");
    }
    std::process::exit(EXIT_STATUS);
}
