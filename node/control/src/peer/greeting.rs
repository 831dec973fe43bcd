//! The callee's side of a new connection, up to its welcome.

use std::io;

use ringcache_cluster::{Incarnation, Level, Position};
use ringcache_net::Stream;

use super::connection::{MAX_CONTROL_BYTES, MAX_HELLO_BYTES};
use super::wire::{Hello, Welcome};
use super::{Connection, Peers, handshake};

/// A caller that has shown itself to be a node of this cluster, and waits for an answer.
pub struct Greeting {
    /// The sending and the receiving incarnation of the replication stream that the caller wants, or `None` for control
    /// calls.
    pub stream: Option<(Incarnation, Incarnation)>,
    connection: Connection,
    welcome: Welcome,
}

impl Peers {
    /// Shakes hands with a caller. A caller that is refused is told why, and that reason is the error.
    pub async fn greet(&self, stream: Stream) -> io::Result<Greeting> {
        let mut connection = Connection::new(stream, MAX_HELLO_BYTES);
        let (hello, proof) = handshake::answer(&mut connection, &self.access.keyring()).await?;
        connection.set_max_bytes(MAX_CONTROL_BYTES);
        let mut greeting = Greeting {
            stream: hello.stream,
            connection,
            welcome: Welcome { proof, heard: self.disk_mark(hello.from), ..Welcome::default() },
        };
        match self.check(&hello) {
            Ok(protocol) => {
                greeting.connection.protocol = protocol;
                greeting.welcome.protocol = protocol.0;
            }
            Err(why) => return Err(greeting.refuse(&why).await),
        }
        Ok(greeting)
    }

    /// Returns the version of the protocol that the connection is to use.
    fn check(&self, hello: &Hello) -> Result<Level, String> {
        let protocol = self.protocols().agree(hello.protocols)?;
        if hello.cluster_id != self.cluster_id() || hello.cluster_id == 0 {
            return Err("it is not in this cluster".into());
        }
        // Even a call that was meant for the previous owner of this address shows where the caller is.
        self.learn(hello.from, hello.from_start, &hello.from_address);
        if hello.to != self.me.id {
            return Err("another node has this address now".into());
        }
        self.rollback.compare(hello.heard).map(|()| protocol).map_err(|error| error.to_string())
    }
}

impl Greeting {
    /// Accepts the caller. For a replication stream, `kept` lists the copies that this node has from its disk.
    pub async fn welcome(mut self, kept: Vec<(u16, Position)>) -> io::Result<Connection> {
        self.connection.send(&Ok::<Welcome, &str>(Welcome { kept, ..self.welcome })).await?;
        Ok(self.connection)
    }

    /// Tells the caller why it is refused, and returns that as an error.
    pub async fn refuse(mut self, why: &str) -> io::Error {
        self.connection.send(&Err::<Welcome, &str>(why)).await.err().unwrap_or_else(|| io::Error::other(why))
    }
}
