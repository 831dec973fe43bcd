//! Names the kinds of port on which a node listens.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Port {
    Grpc,
    Peer,
    Http,
    Redis,
}
