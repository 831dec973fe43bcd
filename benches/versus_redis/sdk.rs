//! The SDK against one node, through `cachectl bench`: nine reads to each write, of 100 B values.

use crate::contenders::start_node;
use crate::support::Result;
use crate::support::results::{Figure, Samples, Target, number};
use crate::support::tools::cachectl;

pub(crate) fn measure(rounds: u32) -> Result<Vec<Figure>> {
    let node = start_node()?;
    let cases = [
        ("SDK operations a second, 256 callers", "256", "/operations_per_second", Target::AtLeast(200_000.0)),
        ("SDK p99 of a lone caller, µs", "1", "/latency_us/p99", Target::AtMost(1000.0)),
    ];
    let figures = cases.into_iter().map(|(name, callers, field, target)| {
        let mut samples = Samples::default();
        for round in 1..=rounds {
            let report = cachectl(&node, &["bench", "--workload", "mixed", "--duration", "2s", "--callers", callers])?;
            let sample = report.pointer(field).and_then(|value| value.as_f64());
            let sample = sample.ok_or_else(|| format!("cachectl gave no {field}: {report}"))?;
            eprintln!("{name}, round {round} of {rounds}: {}", number(sample));
            samples.push(sample);
        }
        Ok(Figure { name: name.into(), ringcache: samples, peer: None, target })
    });
    figures.collect()
}
