//! A full node whose values go from 100 B to 10 KB and back. Each phase has twice the keys that could fit.

use std::time::Duration;

use crate::contenders::start_node_with;
use crate::load::{Door, Load};
use crate::support::Result;
use crate::support::results::{Figure, Samples, Target};

const LIMIT_BYTES: usize = 256 << 20;
const MIB: f64 = (1 << 20) as f64;

pub(crate) fn measure() -> Result<Vec<Figure>> {
    let node = start_node_with(&["--max-memory", &LIMIT_BYTES.to_string()])?;
    let (doors, idle_bytes) = ([Door::of(&node)], node.process.resident_bytes()? as f64);
    let hits = [(b'a', 100), (b'b', 10_000), (b'c', 100)].map(|(family, value_bytes)| -> Result<f64> {
        let keys = (2 * LIMIT_BYTES / (value_bytes + 40)) as u32;
        let load = Load { keys, value_bytes, family, write_share: 0.5, pipeline: 16, ..Load::MIXED };
        Load { duration: Duration::from_secs(20), ..load }.run(&doors)?;
        let tally = load.run(&doors)?;
        Ok(100.0 * tally.hits as f64 / (tally.hits + tally.misses) as f64)
    });
    let [first, large, last] = hits;
    let (first, peak_bytes) = (first?, node.process.peak_resident_bytes()? as f64 - idle_bytes);
    let figure = |name: &str, own: f64, peer: Option<f64>, target: Target| Figure {
        name: name.into(),
        ringcache: Samples::of(own),
        peer: peer.map(Samples::of),
        target,
    };
    Ok(vec![
        figure("An idle node, MiB", idle_bytes / MIB, None, Target::AtMost(40.0)),
        figure(
            "Peak MiB beyond that as values shift, against the limit",
            peak_bytes / MIB,
            Some(LIMIT_BYTES as f64 / MIB),
            Target::AtMost(1.1),
        ),
        figure("Hits in %, at 10 KB against the first 100 B", large?, Some(first), Target::AtLeast(0.9)),
        figure("Hits in %, back at 100 B against the first", last?, Some(first), Target::AtLeast(0.9)),
    ])
}
