//! Latency at a fixed rate, counted from when each request was due, so that a stall counts against all that it delays.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use crate::contenders::Contenders;
use crate::load::{Door, Load, Tally};
use crate::support::Result;
use crate::support::cores::Core;
use crate::support::results::{Figure, Target};
use crate::support::server::{HOST, Server};
use crate::support::tools::write_command;

const GAP: Duration = Duration::from_micros(20);
const REQUESTS: u32 = 200_000;
const CONNECTIONS: usize = 50;

struct Connection {
    stream: TcpStream,
    due: VecDeque<Instant>,
    replies: Vec<u8>,
}

pub(crate) fn measure(contenders: &Contenders, rounds: u32) -> Result<Vec<Figure>> {
    let p99 = |server: &Server| {
        Load::MIXED.fill(&[Door::of(server)])?;
        Core::Load.run(|| p99_us(server))
    };
    let mut figures = contenders.compare("p99 at 50K requests a second, µs", Target::AtMost(1.0), rounds, p99)?;
    let alone = Figure { peer: None, target: Target::AtMost(1000.0), ..figures[0].clone() };
    figures.push(alone);
    Ok(figures)
}

/// It spins, since a sleep would be late.
fn p99_us(server: &Server) -> Result<f64> {
    let connect = |_| -> Result<Connection> {
        let stream = TcpStream::connect((HOST, server.redis_port))?;
        stream.set_nodelay(true).and_then(|()| stream.set_nonblocking(true))?;
        Ok(Connection { stream, due: VecDeque::new(), replies: Vec::new() })
    };
    let mut connections: Vec<Connection> = (0..CONNECTIONS).map(connect).collect::<Result<_>>()?;
    let (mut latencies, mut request, mut buffer) = (Vec::with_capacity(REQUESTS as usize), Vec::new(), [0; 16 << 10]);
    let (start, mut sent, mut polled) = (Instant::now() + Duration::from_millis(50), 0, 0);
    while latencies.len() < REQUESTS as usize {
        if sent < REQUESTS && Instant::now() >= start + GAP * sent {
            let (key, connection) = (
                Load::MIXED.key(rand::random_range(0..Load::MIXED.keys)),
                &mut connections[sent as usize % CONNECTIONS],
            );
            request.clear();
            let words: &[&[u8]] = if rand::random_bool(0.1) { &[b"SET", &key, &[b'v'; 100]] } else { &[b"GET", &key] };
            write_command(&mut request, words).and_then(|()| connection.stream.write_all(&request))?;
            connection.due.push_back(start + GAP * sent);
            sent += 1;
        }
        let Some(next) =
            (1..=CONNECTIONS).map(|step| (polled + step) % CONNECTIONS).find(|&at| !connections[at].due.is_empty())
        else {
            continue;
        };
        let Connection { stream, due, replies } = &mut connections[next];
        polled = next;
        match stream.read(&mut buffer) {
            Ok(0) => return Err("the server closed the connection".into()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            bytes => replies.extend(&buffer[..bytes?]),
        }
        while let Some(length) = Tally::default().count(replies)? {
            replies.drain(..length);
            latencies.extend(due.pop_front().map(|due| due.elapsed()));
        }
    }
    Ok(latencies.select_nth_unstable(REQUESTS as usize / 100 * 99).1.as_secs_f64() * 1e6)
}
