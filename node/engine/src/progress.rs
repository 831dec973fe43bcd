//! How far a change has got towards being safe to acknowledge.

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    Confirmed,
    Waiting,
    /// This node cannot find out whether the changes will last.
    Unknown,
}
