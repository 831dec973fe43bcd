//! The ways by which commands reach a node.

/// The port on which a command came in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Front {
    /// The Redis port that looks like one server.
    Plain,
    /// The Redis port that speaks Redis Cluster's protocol.
    Cluster,
    Grpc,
}

impl Front {
    pub const ALL: [Self; 3] = [Self::Plain, Self::Cluster, Self::Grpc];
}
