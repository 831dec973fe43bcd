use std::io::{self, Write};
use std::time::{Duration, Instant, UNIX_EPOCH};

use ringcache_proto::v1::{ListEventsRequest, list_events_response};
use serde::Serialize;

use crate::contact::Contacts;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::outage::{Outage, Patience};
use crate::output::{self, Report, escape};

const POLL: Duration = Duration::from_millis(250);
/// The end of the year 9999, past which a time has no RFC 3339 form.
const MAX_UNIX_MS: u64 = 253_402_300_799_999;

/// List what has happened to the cluster: joins, failures, failovers, lost slots and orders
#[derive(Debug, clap::Args)]
pub(crate) struct Events {
    /// Keep printing events as they happen. With --json, each is an object on a line of its own
    #[arg(long, short)]
    follow: bool,
    #[command(flatten)]
    patience: Patience,
}

#[derive(Serialize)]
struct History {
    events: Vec<Event>,
}

#[derive(Serialize)]
struct Event {
    version: u64,
    unix_ms: u64,
    kind: String,
    message: String,
}

impl Events {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let mut contacts = Contacts::new(context);
        let mut events = fetch(&mut contacts, 0).await?;
        if !self.follow {
            return context.print(&History { events });
        }
        let (mut outage, mut seen_version) = (Outage::new(self.patience, context.timeout), 0);
        loop {
            for event in events.drain(..) {
                seen_version = event.version;
                if output::print_item(&event, context.json)?.is_break() {
                    return Ok(());
                }
            }
            tokio::time::sleep(POLL).await;
            match fetch(&mut contacts, seen_version).await {
                Ok(newer) => events = newer,
                Err(Error::Unreachable(reason)) => outage.note(Instant::now(), &reason)?,
                Err(error) => return Err(error),
            }
        }
    }
}

async fn fetch(contacts: &mut Contacts<'_>, after_version: u64) -> Result<Vec<Event>> {
    let request = ListEventsRequest { after_version };
    let listed = contacts.find().await?.admin(async |mut admin| admin.list_events(request).await).await?;
    Ok(listed.events.into_iter().map(Event::from).collect())
}

impl Report for History {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        self.events.iter().try_for_each(|event| event.write_text(out))
    }
}

impl Report for Event {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let time = humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(self.unix_ms.min(MAX_UNIX_MS)));
        writeln!(out, "{time}  {:10}  {}", escape(&self.kind), escape(&self.message))
    }
}

impl From<list_events_response::Event> for Event {
    fn from(event: list_events_response::Event) -> Self {
        Self { version: event.version, unix_ms: event.unix_ms, kind: event.kind, message: event.message }
    }
}
