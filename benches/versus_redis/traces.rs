//! Public traces through real servers that have equal memory: misses against Redis, and what `auto` costs.
//!
//! Each key is read, and filled with 1 KiB if it is missing, 32 requests at a time.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::net::TcpStream;
use std::path::Path;

use flate2::read::GzDecoder;

use crate::contenders::{Contenders, duel_afresh, start_node_with};
use crate::support::Result;
use crate::support::results::{Figure, Samples, Target};
use crate::support::server::{HOST, Server};
use crate::support::tools::write_command;

/// Those that have at least twice the keys that fit.
const TRACES: [&str; 7] = ["2q-ids", "adaptsize-web", "arc-oltp", "arc-p3", "cloudphysics-io", "corda", "orm-busy"];
/// Shorter ones take too little CPU time to measure.
const MIN_TIMED_REQUESTS: usize = 500_000;
const MEMORY: &str = "16mb";
const VALUE: [u8; 1024] = [b'v'; 1024];
const PIPELINE: usize = 32;

pub(crate) fn measure(contenders: &Contenders, directory: &Path, rounds: u32) -> Result<Vec<Figure>> {
    let node = |policy: &str| start_node_with(&["--max-memory", MEMORY, "--eviction", policy]);
    let redis = |policy: &str| contenders.start_redis(&["--maxmemory", MEMORY, "--maxmemory-policy", policy]);
    let mut figures = Vec::new();
    for trace in TRACES {
        let lines = BufReader::new(GzDecoder::new(File::open(directory.join(format!("{trace}.txt.gz")))?)).lines();
        let keys = lines.map(|line| Ok(format!("key:{}", line?.split(',').next().unwrap_or_default())));
        let keys: Vec<String> = keys.collect::<io::Result<_>>()?;
        let missed = |server: Server| -> Result<f64> { Ok(100.0 * replay(&server, &keys)? as f64 / keys.len() as f64) };
        let (mut ours, mut theirs) = (Samples::default(), Samples::default());
        ours.push(missed(node("auto")?)?);
        theirs.push(missed(redis("allkeys-lru")?)?.min(missed(redis("allkeys-lfu")?)?));
        let name = format!("{trace}: % missed, against the better of Redis's LRU and LFU");
        figures.push(Figure { name, ringcache: ours, peer: Some(theirs), target: Target::AtMost(0.95) });
        if keys.len() >= MIN_TIMED_REQUESTS {
            let name = format!("{trace}: reads per CPU second, against s3-fifo");
            figures.push(duel_afresh(
                &name,
                Target::AtLeast(0.95),
                rounds,
                [&|| node("auto"), &|| node("s3-fifo")],
                |server| {
                    let before = server.process.cpu_seconds()?;
                    replay(server, &keys)?;
                    Ok(keys.len() as f64 / (server.process.cpu_seconds()? - before))
                },
            )?);
        }
    }
    Ok(figures)
}

/// Returns the misses. A key that comes twice in one batch misses once.
fn replay(server: &Server, keys: &[String]) -> Result<usize> {
    let stream = TcpStream::connect((HOST, server.redis_port))?;
    stream.set_nodelay(true)?;
    let (mut replies, mut requests) =
        (BufReader::with_capacity(1 << 16, &stream), BufWriter::with_capacity(1 << 16, &stream));
    let (mut missing, mut misses) = (Vec::<&String>::new(), 0);
    for batch in keys.chunks(PIPELINE) {
        missing.iter().try_for_each(|key| write_command(&mut requests, &[&b"SET"[..], key.as_bytes(), &VALUE]))?;
        batch.iter().try_for_each(|key| write_command(&mut requests, &["GET", key]))?;
        requests.flush()?;
        missing.drain(..).try_for_each(|_| is_found(&mut replies).map(drop))?;
        let mut seen: HashSet<&String> = HashSet::new();
        for key in batch {
            if !is_found(&mut replies)? && seen.insert(key) {
                missing.push(key);
            }
        }
        misses += missing.len();
    }
    Ok(misses)
}

fn is_found(replies: &mut impl BufRead) -> Result<bool> {
    let mut line = String::new();
    replies.read_line(&mut line)?;
    match line.trim_end() {
        "+OK" | "$-1" => Ok(false),
        "$1024" => Ok(replies.read_exact(&mut [0; VALUE.len() + 2]).map(|()| true)?),
        other => Err(format!("the server answered {other:?}").into()),
    }
}
