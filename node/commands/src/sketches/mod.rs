//! Commands on sketches, which give approximate answers about many items in little memory.

pub(super) mod bloom;
pub(super) mod count_min;
pub(super) mod hyperloglog;
