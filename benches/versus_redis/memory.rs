//! Resident bytes for each key. The data is seeded and nothing is timed, so one round is enough.

use std::io::{self, BufWriter, Write};
use std::ops::RangeInclusive;
use std::process::Stdio;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::contenders::Contenders;
use crate::support::Result;
use crate::support::results::{Figure, Target};
use crate::support::server::Server;
use crate::support::tools::{printed, redis_cli, redis_tool, write_command};

const STRINGS: u64 = 1_000_000;
const STRING_BYTES: RangeInclusive<usize> = 32..=400;
const HASHES: u64 = 100_000;
const FIELDS: usize = 10;
/// Short enough for Redis to keep each hash in its compact encoding.
const FIELD_VALUE_BYTES: RangeInclusive<usize> = 8..=32;

type Command = Vec<Vec<u8>>;

/// Beyond the bytes of the key and its value.
pub(crate) fn of_strings(contenders: &Contenders) -> Result<Vec<Figure>> {
    contenders.compare("Overhead per key, bytes", Target::AtMost(0.55), 1, |server| {
        let mut payload_bytes = 0;
        let grown_bytes = fill(server, STRINGS, |key, random| {
            let value = random_bytes(random, STRING_BYTES);
            payload_bytes += key.len() + value.len();
            vec!["SET".into(), key, value, "EX".into(), "3600".into()]
        })?;
        Ok((grown_bytes - payload_bytes as f64) / STRINGS as f64)
    })
}

pub(crate) fn of_hashes(contenders: &Contenders) -> Result<Vec<Figure>> {
    contenders.compare("Memory per ten-field hash, bytes", Target::AtMost(1.0), 1, |server| {
        let grown_bytes = fill(server, HASHES, |key, random| {
            let pair = |index| [format!("field:{index}").into(), random_bytes(random, FIELD_VALUE_BYTES)];
            ["HSET".into(), key].into_iter().chain((0..FIELDS).flat_map(pair)).collect()
        })?;
        Ok(grown_bytes / HASHES as f64)
    })
}

/// Sends one command for each of this many keys, and returns how much resident memory has grown.
pub(crate) fn fill(server: &Server, keys: u64, mut make: impl FnMut(Vec<u8>, &mut SmallRng) -> Command) -> Result<f64> {
    let before = server.process.resident_bytes()?;
    let mut command = redis_tool("redis-cli", server.redis_port)?;
    let mut pipe = command.arg("--pipe").stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    let mut random = SmallRng::seed_from_u64(1);
    let commands = (0..keys).map(|index| make(format!("key:{index:012}").into(), &mut random));
    let written = write(BufWriter::new(pipe.stdin.take().ok_or("redis-cli has no input")?), commands);
    printed(&command, pipe.wait_with_output()?)?;
    written?;
    let held = redis_cli(server.redis_port, &["DBSIZE"])?;
    if held != keys.to_string() {
        return Err(format!("the server holds {held} keys of {keys}").into());
    }
    Ok(server.process.resident_bytes()? as f64 - before as f64)
}

fn write(mut out: impl Write, mut commands: impl Iterator<Item = Command>) -> io::Result<()> {
    commands.try_for_each(|command| write_command(&mut out, &command))?;
    out.flush()
}

pub(crate) fn random_bytes(random: &mut SmallRng, lengths: RangeInclusive<usize>) -> Vec<u8> {
    let mut bytes = vec![0; random.random_range(lengths)];
    random.fill(&mut bytes[..]);
    bytes
}
