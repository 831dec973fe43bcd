use tokio::runtime::{Builder, Runtime};

use crate::error::{Error, Result};

/// Builds a runtime on the calling thread. Callers that share a thread with their connection batch best and
/// cost least.
pub(crate) fn on_this_thread() -> Result<Runtime> {
    let runtime = Builder::new_current_thread().enable_all().build();
    runtime.map_err(|error| Error::Refused(format!("cannot start a runtime: {error}")))
}
