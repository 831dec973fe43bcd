//! Applies changes to the security files while the node runs.

use std::sync::Arc;
use std::time::Duration;

use ringcache_access::Access;
use tokio::signal::unix::Signal;

use crate::Clients;

const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

/// Reads the files again at intervals and on `hangup`, and ends the connections of users whose rights have changed.
pub async fn follow_security_files(access: Arc<Access>, clients: Arc<Clients>, mut hangup: Signal) {
    while access.has_files() {
        let _ = tokio::time::timeout(RELOAD_INTERVAL, hangup.recv()).await;
        let (access, clients) = (access.clone(), clients.clone());
        let reload = move || {
            if access.reload() {
                clients.hang_up_on(|user| !access.is_current(user));
            }
        };
        let _ = tokio::task::spawn_blocking(reload).await;
    }
}
