//! The same minimal cluster client for both systems. It has no map, timeout or backoff of its own to add to the time.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use ringcache_proto::{SLOT_COUNT, slot_of};

use crate::support::Result;
use crate::support::server::HOST;

/// Few enough that requests and replies fit in the sockets' buffers.
const PIPELINE: usize = 1024;
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct Probe {
    /// A `SET` for each slot.
    writes: Vec<String>,
    connections: BTreeMap<u16, BufReader<TcpStream>>,
}

impl Probe {
    pub(crate) fn connect(ports: impl Iterator<Item = u16>) -> Result<Self> {
        let mut connections = BTreeMap::new();
        for port in ports {
            let stream = TcpStream::connect((HOST, port))?;
            stream.set_nodelay(true)?;
            stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
            connections.insert(port, BufReader::new(stream));
        }
        let (mut writes, mut keys) = (BTreeMap::new(), (0u32..).map(|number| number.to_string()));
        while writes.len() < SLOT_COUNT.into()
            && let Some(key) = keys.next()
        {
            let write = || format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n$1\r\nx\r\n", key.len());
            writes.entry(slot_of(key.as_bytes())).or_insert_with(write);
        }
        Ok(Self { writes: writes.into_values().collect(), connections })
    }

    /// From now on, a redirection to this node is a failed write.
    pub(crate) fn forget(&mut self, port: u16) {
        self.connections.remove(&port);
    }

    /// Writes to every `step`th slot through one node, following `MOVED` once. Returns whether all succeeded.
    pub(crate) fn write_slots(&mut self, step: usize) -> Result<bool> {
        let first = *self.connections.keys().next().ok_or("no node is left")?;
        let slots: Vec<usize> = (0..self.writes.len()).step_by(step).collect();
        let Some(moved) = self.send(first, &slots)? else { return Ok(false) };
        for (port, slots) in moved {
            if !self.send(port, &slots)?.is_some_and(|moved| moved.is_empty()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The slots that were redirected, by port, or `None` if any was refused.
    fn send(&mut self, port: u16, slots: &[usize]) -> Result<Option<BTreeMap<u16, Vec<usize>>>> {
        let Some(connection) = self.connections.get_mut(&port) else { return Ok(None) };
        let (mut moved, mut refused) = (BTreeMap::<u16, Vec<usize>>::new(), false);
        let mut line = String::new();
        for slots in slots.chunks(PIPELINE) {
            let requests: String = slots.iter().map(|&slot| self.writes[slot].as_str()).collect();
            connection.get_mut().write_all(requests.as_bytes())?;
            for &slot in slots {
                line.clear();
                connection.read_line(&mut line)?;
                let reply = line.trim_end();
                match (reply.split(' ').next(), reply.rsplit_once(':')) {
                    (Some("+OK"), _) => {}
                    (Some("-MOVED"), Some((_, port))) => moved.entry(port.parse()?).or_default().push(slot),
                    (Some("-CLUSTERDOWN" | "-TRYAGAIN"), _) => refused = true,
                    _ => return Err(format!("port {port} answered a SET with {reply:?}").into()),
                }
            }
        }
        Ok((!refused).then_some(moved))
    }
}
