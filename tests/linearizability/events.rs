//! The cluster's events over the whole run. A node keeps only the last ones.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

use ringcache_proto::v1::ListEventsRequest;
use ringcache_proto::v1::admin_client::AdminClient;
use ringcache_proto::v1::list_events_response::Event;

use crate::support::Cluster;

#[derive(Default)]
pub(crate) struct Events(Vec<Event>);

impl Events {
    /// Asks every node, since any one may be behind or still starting.
    pub(crate) async fn catch_up(&mut self, cluster: &Cluster) {
        let mut answered = false;
        for node in cluster.running() {
            let Ok(channel) = node.dial().await else { continue };
            let after_version = self.0.last().map_or(0, |event| event.version);
            if let Ok(response) = AdminClient::new(channel).list_events(ListEventsRequest { after_version }).await {
                self.0.extend(response.into_inner().events);
                answered = true;
            }
        }
        assert!(answered, "no node listed its events");
    }

    pub(crate) fn losses(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter(|event| event.kind == "slots-lost").map(|event| event.message.as_str())
    }
}

impl fmt::Display for Events {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|Event { version, unix_ms, kind, message }| {
            let time = humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(*unix_ms));
            writeln!(formatter, "{time} version {version} {kind}: {message}")
        })
    }
}
