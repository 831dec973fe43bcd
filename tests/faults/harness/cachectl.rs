//! Runs `cachectl` without blocking the test's thread, which also carries its load and its relays.

use std::process::Stdio;

use serde_json::Value;
use tokio::process::Command;

use crate::support::Node;

/// The words of `line` are separated by spaces.
pub(crate) fn cachectl_command(node: &Node, line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_cachectl"));
    command.args(["--node", &node.address()]).args(line.split(' ')).stdin(Stdio::null()).kill_on_drop(true);
    command
}

#[derive(Debug)]
#[must_use]
pub(crate) struct Run {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

impl Run {
    /// What a run that succeeded has printed.
    #[track_caller]
    pub(crate) fn text(self) -> String {
        assert_eq!((self.code, &*self.stderr), (Some(0), ""), "{self:?}");
        self.stdout
    }

    #[track_caller]
    pub(crate) fn json(self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    #[track_caller]
    pub(crate) fn assert_fails(self, code: i32, cause: &str) {
        assert!(self.code == Some(code) && self.stderr.contains(cause) && self.stderr.lines().count() == 1, "{self:?}");
    }
}

impl Node {
    pub(crate) async fn ctl(&self, line: &str) -> Run {
        let output = cachectl_command(self, line).output().await.unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Run { code: output.status.code(), stdout, stderr }
    }

    /// Runs a `cachectl` command that must succeed.
    pub(crate) async fn order(&self, line: &str) {
        self.ctl(line).await.text();
    }
}
