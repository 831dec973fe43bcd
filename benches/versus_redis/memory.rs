//! Resident bytes for each key, beyond its name and value.

use std::io::{self, BufWriter, Write};
use std::ops::RangeInclusive;
use std::process::Stdio;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::contenders::Contenders;
use crate::support::Result;
use crate::support::results::{Figure, Target};
use crate::support::server::Server;
use crate::support::tools::{printed, redis_cli, redis_tool};

const KEYS: u64 = 1_000_000;
const VALUE_BYTES: RangeInclusive<usize> = 32..=400;

pub(crate) fn measure(contenders: &Contenders) -> Result<Vec<Figure>> {
    // The data is seeded and nothing is timed, so one round is enough.
    Ok(vec![contenders.compare("Overhead per key, bytes", Target::AtMost(0.7), 1, overhead)?])
}

fn overhead(server: &Server) -> Result<f64> {
    let before = server.process.resident_bytes()?;
    let mut command = redis_tool("redis-cli", server.redis_port)?;
    let mut pipe = command.arg("--pipe").stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    let payload_bytes = write_keys(BufWriter::new(pipe.stdin.take().ok_or("redis-cli has no input")?));
    printed(&command, pipe.wait_with_output()?)?;
    let held = redis_cli(server.redis_port, &["DBSIZE"])?;
    if held != KEYS.to_string() {
        return Err(format!("the server holds {held} keys of {KEYS}").into());
    }
    let grown_bytes = server.process.resident_bytes()? as f64 - before as f64;
    Ok((grown_bytes - payload_bytes? as f64) / KEYS as f64)
}

/// Writes a `SET` with a TTL for each key, and returns the bytes of all keys and values.
fn write_keys(mut out: impl Write) -> io::Result<usize> {
    let mut random = SmallRng::seed_from_u64(1);
    let mut value = Vec::new();
    let mut payload_bytes = 0;
    for index in 0..KEYS {
        let key = format!("key:{index:012}");
        value.resize(random.random_range(VALUE_BYTES), 0);
        random.fill(&mut value[..]);
        write!(out, "*5\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${}\r\n", key.len(), value.len())?;
        out.write_all(&value)?;
        out.write_all(b"\r\n$2\r\nEX\r\n$4\r\n3600\r\n")?;
        payload_bytes += key.len() + value.len();
    }
    out.flush()?;
    Ok(payload_bytes)
}
