//! Twenty million keys: the longest wait while they come and go, and what a request costs among so many.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::contenders::{duel, start_node_with};
use crate::load::{Door, Load};
use crate::support::Result;
use crate::support::cores::Core;
use crate::support::results::{Figure, Samples, Target};
use crate::support::server::{HOST, Server};
use crate::support::tools::write_command;

const LARGE: Load = Load { keys: 20_000_000, ..Load::MIXED };
const SMALL: Load = Load { keys: 2_000_000, ..Load::MIXED };
const BATCH: u32 = 100;

/// One connection, whose every round trip is timed.
struct Probe {
    stream: BufReader<TcpStream>,
    longest: Duration,
}

pub(crate) fn measure(rounds: u32) -> Result<Vec<Figure>> {
    let nodes = [start_node_with(&["--max-memory=8gb"])?, start_node_with(&["--max-memory=8gb"])?];
    let doors = nodes.each_ref().map(Door::of);
    SMALL.fill(&doors[1..])?;
    let (mut probe, start) = (Probe::new(&nodes[0])?, Instant::now());
    let mut figures = vec![probe.time("growing to 20M keys", |probe| probe.fill(&[]))?];
    let filling = start.elapsed();
    let cost = |side: usize| Ok(1e9 / [LARGE, SMALL][side].efficiency(&nodes[side..=side], &doors[side..=side])?);
    figures.push(duel("CPU per request in ns, at 20M keys against 2M", Target::AtMost(1.5), rounds, cost)?);
    figures.push(probe.time("FLUSHALL frees them", |probe| {
        probe.send(b"FLUSHALL\r\n", 1)?;
        probe.until_empty(&nodes[0])
    })?);
    let deadline = SystemTime::now() + filling * 3 / 2;
    let deadline_ms = deadline.duration_since(UNIX_EPOCH)?.as_millis().to_string();
    Core::Load.run(|| probe.fill(&[b"PXAT", deadline_ms.as_bytes()]))?;
    deadline.duration_since(SystemTime::now()).map_err(|_| "the keys expired before they were all written")?;
    figures.push(probe.time("they all expire at once", |probe| probe.until_empty(&nodes[0]))?);
    Ok(figures)
}

impl Probe {
    fn new(node: &Server) -> Result<Self> {
        let stream = TcpStream::connect((HOST, node.redis_port))?;
        stream.set_nodelay(true)?;
        Ok(Self { stream: BufReader::new(stream), longest: Duration::ZERO })
    }

    fn time(&mut self, what: &str, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<Figure> {
        self.longest = Duration::ZERO;
        Core::Load.run(|| work(self))?;
        let ringcache = Samples::of(self.longest.as_secs_f64() * 1e3);
        Ok(Figure {
            name: format!("The longest wait in ms, while {what}"),
            ringcache,
            peer: None,
            target: Target::AtMost(10.0),
        })
    }

    fn fill(&mut self, options: &[&[u8]]) -> Result<()> {
        let mut requests: Vec<u8> = Vec::new();
        for first in (0..LARGE.keys).step_by(BATCH as usize) {
            requests.clear();
            for key in (first..first + BATCH).map(|number| LARGE.key(number)) {
                write_command(&mut requests, &[&[&b"SET"[..], &key, &[b'v'; 100]], options].concat())?;
            }
            self.send(&requests, BATCH)?;
        }
        Ok(())
    }

    fn until_empty(&mut self, node: &Server) -> Result<()> {
        while node.process.resident_bytes()? > 200 << 20 {
            (0..100).try_for_each(|_| self.send(b"EXISTS probe\r\n", 1))?;
        }
        Ok(())
    }

    /// Each reply is one line.
    fn send(&mut self, requests: &[u8], count: u32) -> Result<()> {
        let (start, mut line) = (Instant::now(), String::new());
        self.stream.get_mut().write_all(requests)?;
        for _ in 0..count {
            line.clear();
            if self.stream.read_line(&mut line)? == 0 || line.starts_with('-') {
                return Err(format!("the node answered {line:?}").into());
            }
        }
        self.longest = self.longest.max(start.elapsed());
        Ok(())
    }
}
