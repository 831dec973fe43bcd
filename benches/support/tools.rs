//! The programs that talk to a server. All run on the load's core.

use std::io::{self, Write};
use std::process::{Command, Output};

use super::Result;
use super::cores::Core;
use super::server::{HOST, Server};

/// What a command prints, if it succeeds.
pub(crate) fn run(command: &mut Command) -> Result<String> {
    let output = command.output().map_err(|error| format!("cannot run {command:?}: {error}"))?;
    printed(command, output)
}

pub(crate) fn printed(command: &Command, output: Output) -> Result<String> {
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).trim().to_owned());
    if output.status.success() { Ok(stdout) } else { Err(format!("{command:?} failed: {stderr} {stdout}").into()) }
}

/// `redis-cli` or `redis-benchmark`, aimed at a port.
pub(crate) fn redis_tool(program: &str, port: u16) -> Result<Command> {
    let mut command = Core::Load.command(program)?;
    command.args(["-h", HOST, "-p", &port.to_string()]);
    Ok(command)
}

pub(crate) fn redis_cli(port: u16, words: &[&str]) -> Result<String> {
    run(redis_tool("redis-cli", port)?.args(words))
}

pub(crate) fn cachectl(node: &Server, args: &[&str]) -> Result<serde_json::Value> {
    let mut command = Core::Load.command(env!("CARGO_BIN_EXE_cachectl"))?;
    Ok(serde_json::from_str(&run(command.args(["--json", "--node", &node.address]).args(args))?)?)
}

pub(crate) fn write_command(out: &mut impl Write, words: &[impl AsRef<[u8]>]) -> io::Result<()> {
    let mut number = itoa::Buffer::new();
    [b"*", number.format(words.len()).as_bytes(), b"\r\n"].iter().try_for_each(|part| out.write_all(part))?;
    words.iter().map(AsRef::as_ref).try_for_each(|word| {
        [b"$", number.format(word.len()).as_bytes(), b"\r\n", word, b"\r\n"]
            .iter()
            .try_for_each(|part| out.write_all(part))
    })
}
