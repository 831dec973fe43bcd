//! Says how far a change has got towards being safe to acknowledge.

/// The variants go from best to worst, so the maximum of several is their combined progress.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    Confirmed,
    Waiting,
    /// This node cannot find out whether the changes will last.
    Unknown,
}
