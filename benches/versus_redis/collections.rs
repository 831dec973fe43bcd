//! Requests for each second of the server's CPU, on one large collection and on many small ones.
//!
//! All are pipelined: without that, four fifths of the time are the kernel's, whatever the command.

use crate::contenders::Contenders;
use crate::support::Result;
use crate::support::results::{Figure, Target};
use crate::support::server::Server;
use crate::support::tools::{redis_cli, redis_tool, run};

/// `__rand_int__` takes this many values: the elements of the large collection, or the small collections.
const RANGE: u32 = 100_000;
/// `redis-benchmark` has one range for all of a command's words, so a small collection gets one element a pass.
const PASSES: u32 = 10;
const REQUESTS_PER_PASS: u32 = 200_000;
const VALUE: &str = "a-value-of-20-bytes.";

/// In each command, `KEY` and `ELEMENT` are filled in by the [`Shape`].
struct Case {
    measured: &'static [&'static str],
    /// Run beforehand, so that reads and pops find something.
    filling: Option<&'static [&'static str]>,
}

const HSET: &[&str] = &["HSET", "KEY", "ELEMENT", VALUE];
const CASES: [Case; 6] = [
    Case { measured: HSET, filling: None },
    Case { measured: &["HGET", "KEY", "ELEMENT"], filling: Some(HSET) },
    Case { measured: &["LPUSH", "KEY", VALUE], filling: None },
    Case { measured: &["LPOP", "KEY"], filling: Some(&["LPUSH", "KEY", VALUE, VALUE]) },
    Case { measured: &["SADD", "KEY", "ELEMENT"], filling: None },
    Case { measured: &["ZADD", "KEY", "__rand_int__", "ELEMENT"], filling: None },
];

#[derive(Clone, Copy)]
enum Shape {
    OneLarge,
    ManySmall,
}

impl Shape {
    fn word(self, word: &str, pass: u32) -> String {
        match (self, word) {
            (Self::OneLarge, "KEY") => "key".into(),
            (Self::OneLarge, "ELEMENT") => "element:__rand_int__".into(),
            (Self::ManySmall, "KEY") => "key:__rand_int__".into(),
            (Self::ManySmall, "ELEMENT") => format!("element:{pass}"),
            _ => word.into(),
        }
    }
}

pub(crate) fn measure(contenders: &Contenders, rounds: u32) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for case in &CASES {
        for (shape, described) in [(Shape::OneLarge, "one large key"), (Shape::ManySmall, "100K small keys")] {
            let name = format!("{} per CPU second, {described}", case.measured[0]);
            let measure = |server: &Server| efficiency(server, case, shape);
            figures.extend(contenders.compare(&name, Target::AtLeast(1.0), rounds, measure)?);
        }
    }
    Ok(figures)
}

fn efficiency(server: &Server, case: &Case, shape: Shape) -> Result<f64> {
    if let Some(filling) = case.filling {
        send(server, filling, shape)?;
    }
    let before = server.process.cpu_seconds()?;
    send(server, case.measured, shape)?;
    let seconds = server.process.cpu_seconds()? - before;
    // Refusing is cheaper than serving, so make sure that the work was done.
    let least_keys = match shape {
        Shape::OneLarge => 1,
        Shape::ManySmall => RANGE * 9 / 10,
    };
    let keys: u32 = redis_cli(server.redis_port, &["DBSIZE"])?.parse()?;
    if keys < least_keys {
        return Err(format!("the server holds {keys} keys, and not {least_keys} or more").into());
    }
    Ok(f64::from(PASSES * REQUESTS_PER_PASS) / seconds)
}

/// `redis-benchmark` fails if a reply is an error.
fn send(server: &Server, command: &[&str], shape: Shape) -> Result<()> {
    for pass in 0..PASSES {
        let mut load = redis_tool("redis-benchmark", server.redis_port)?;
        load.args(["--csv", "-P", "32", "-r", &RANGE.to_string(), "-n", &REQUESTS_PER_PASS.to_string()]);
        run(load.args(command.iter().map(|word| shape.word(word, pass))))?;
    }
    Ok(())
}
