//! What a stream's entries cost in server CPU and in memory, in a short stream and in a long one.
//!
//! One connection sends pipelines of 32 commands. The stream keeps its length, because each `XADD` also trims it.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use crate::contenders::{Contenders, duel, start_node};
use crate::support::Result;
use crate::support::cores::Core;
use crate::support::results::{Figure, Samples, Target};
use crate::support::server::{HOST, Server};
use crate::support::tools::{redis_cli, write_command};

const LENGTHS: [(u64, &str); 2] = [(10_000, "10K"), (10_000_000, "10M")];
const PIPELINE: u64 = 32;
/// Filling is not timed, so it takes fewer round trips.
const FILLING_PIPELINE: u64 = 1000;
/// One round of a measurement handles this many entries.
const ENTRIES_PER_ROUND: u64 = 960_000;
/// The group reads this many entries at a stretch, which the short stream has room for.
const ENTRIES_PER_PASS: u64 = 9600;
/// Memory is measured over at least this many entries, in as many streams as that takes.
const MIN_MEASURED_ENTRIES: u64 = 2_000_000;
const KEY: &str = "stream:0";

pub(crate) fn measure(contenders: &Contenders, rounds: u32) -> Result<Vec<Figure>> {
    let (mut memory, mut adding, mut reading) = (Vec::new(), Vec::new(), Vec::new());
    for (len, label) in LENGTHS {
        let servers = [start_node()?, contenders.start_redis(&[])?];
        let name = format!("Memory per stream entry at {label}, bytes");
        memory.push(duel(&name, Target::AtMost(1.2), 1, |side| fill(&servers[side], len))?);
        let name = format!("XREADGROUP and XACK per CPU second, {label} entries");
        reading.push(duel(&name, Target::AtLeast(1.0), rounds, |side| read(&servers[side], len))?);
        let name = format!("XADD per CPU second, {label} entries");
        adding.push(duel(&name, Target::AtLeast(1.0), rounds, |side| add(&servers[side], len))?);
    }
    let flat = [("XADD", &adding), ("XREADGROUP and XACK", &reading)].map(|(commands, figures)| Figure {
        name: format!("{commands}, speed at 10M over speed at 10K"),
        ringcache: Samples::of(figures[1].ringcache.median() / figures[0].ringcache.median()),
        peer: None,
        target: Target::AtLeast(0.85),
    });
    Ok(adding.into_iter().chain(reading).chain(flat).chain(memory).collect())
}

/// Makes streams of this length, and returns the resident bytes for each entry.
fn fill(server: &Server, len: u64) -> Result<f64> {
    let before = server.process.resident_bytes()?;
    let entries = len.max(MIN_MEASURED_ENTRIES);
    let commands = (0..entries).map(|number| format!("XADD stream:{} {}", number / len, entry(number % len, true)));
    send(server, FILLING_PIPELINE, commands, |_| Ok(()))?;
    let grown_bytes = server.process.resident_bytes()? as f64 - before as f64;
    send(server, 1, [format!("XGROUP CREATE {KEY} workers 0")].into_iter(), |_| Ok(()))?;
    Ok(grown_bytes / entries as f64)
}

/// Returns the entries for each CPU second that a group reads and acknowledges one at a time, in passes that are spread
/// over the whole stream.
fn read(server: &Server, len: u64) -> Result<f64> {
    let passes = ENTRIES_PER_ROUND / ENTRIES_PER_PASS;
    let commands = (0..passes).flat_map(|pass| {
        let first = 1 + (len - ENTRIES_PER_PASS - 1) * pass / passes;
        let batches = (first..first + ENTRIES_PER_PASS).step_by(PIPELINE as usize).flat_map(|start| {
            let reads = (0..PIPELINE).map(|_| format!("XREADGROUP GROUP workers ada COUNT 1 STREAMS {KEY} >"));
            reads.chain((start..start + PIPELINE).map(|number| format!("XACK {KEY} workers {}", id(number))))
        });
        std::iter::once(format!("XGROUP SETID {KEY} workers {}", id(first - 1))).chain(batches)
    });
    // An `XACK` answers 1 only if the read before it has delivered its entry.
    let check = |line: &str| if line == ":0" { Err("an entry was not delivered".into()) } else { Ok(()) };
    per_cpu_second(server, || send(server, PIPELINE, commands, check))
}

fn add(server: &Server, len: u64) -> Result<f64> {
    let commands = (0..ENTRIES_PER_ROUND).map(|number| format!("XADD {KEY} MAXLEN ~ {len} {}", entry(number, false)));
    let speed = per_cpu_second(server, || send(server, PIPELINE, commands, |_| Ok(())))?;
    let held: u64 = redis_cli(server.redis_port, &["XLEN", KEY])?.parse()?;
    if (len..=len + 100).contains(&held) { Ok(speed) } else { Err(format!("the stream has {held} entries").into()) }
}

fn per_cpu_second(server: &Server, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let before = server.process.cpu_seconds()?;
    work()?;
    Ok(ENTRIES_PER_ROUND as f64 / (server.process.cpu_seconds()? - before))
}

/// The filled entries have the ids that ten a millisecond would get.
fn id(number: u64) -> String {
    format!("{}-{}", 1_700_000_000_000 + number / 10, number % 10)
}

/// Returns an entry's id, or `*`, followed by its fields.
fn entry(number: u64, has_own_id: bool) -> String {
    let id = if has_own_id { id(number) } else { "*".into() };
    format!("{id} user {} action a-value-of-20-bytes. amount {}.50", 100_000 + number % 900_000, number % 100)
}

/// Sends commands, whose words are divided by spaces, and shows `check` each line of their replies. No word may hold a
/// line break. It fails if a reply is an error.
fn send(
    server: &Server,
    pipeline: u64,
    commands: impl Iterator<Item = String>,
    check: impl Fn(&str) -> Result<()>,
) -> Result<()> {
    Core::Load.run(|| {
        let mut connection = BufReader::new(TcpStream::connect((HOST, server.redis_port))?);
        connection.get_ref().set_nodelay(true)?;
        let (mut commands, mut request, mut line) = (commands.peekable(), Vec::new(), String::new());
        while commands.peek().is_some() {
            let mut lines_left: i64 = 0;
            request.clear();
            for command in commands.by_ref().take(pipeline as usize) {
                write_command(&mut request, &command.split(' ').collect::<Vec<&str>>())?;
                lines_left += 1;
            }
            connection.get_mut().write_all(&request)?;
            while lines_left > 0 {
                line.clear();
                connection.read_line(&mut line)?;
                lines_left += match line.trim_end().split_at_checked(1) {
                    None | Some(("-", _)) => return Err(format!("a command failed: {line:?}").into()),
                    Some(("*", len)) => len.parse::<i64>()?.max(0) - 1,
                    Some(("$", len)) if len != "-1" => 0,
                    Some(_) => check(line.trim_end()).map(|()| -1)?,
                };
            }
        }
        Ok(())
    })
}
