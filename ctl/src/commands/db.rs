use std::io::{self, Write};
use std::time::{Duration, Instant};

use clap::ValueEnum;
use ringcache_proto::size;
use ringcache_proto::v1::{Ack, ConfigureDatabaseRequest, DatabaseStatus, StatusResponse};
use ringcache_store::SPREADABLE_DATABASES;
use serde::Serialize;

use crate::change::{Change, Goal, Wait};
use crate::contact::Contacts;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{Report, Table, count};

const POLL: Duration = Duration::from_millis(20);
/// A change of placement waits for a word from every node, which takes this long only if one is stuck.
const MAX_CHANGE: Duration = Duration::from_secs(30);

/// List the numbered databases, or change one
#[derive(Debug, clap::Args)]
pub(crate) struct Db {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Show the databases that are in use or have settings of their own
    List,
    /// Change a database. Here --ack sets how all its requests are answered
    Set(Set),
}

#[derive(Debug, clap::Args)]
struct Set {
    /// From 0 to 255
    number: u8,
    /// A name for people, and for Sentinel clients to ask for. An empty one takes it away
    #[arg(long)]
    name: Option<String>,
    /// Whether the keys stay together on one node. It can change only while the database is empty
    #[arg(long, ignore_case = true)]
    placement: Option<Placement>,
    /// Whether keys may be evicted [default: yes if spread, no if whole]
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    evict: Option<bool>,
    /// Have a whole database led by a node of this zone. An empty one takes it away
    #[arg(long)]
    zone: Option<String>,
    #[command(flatten)]
    wait: Wait,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum Placement {
    Spread,
    Whole,
}

#[derive(Serialize)]
struct Listing {
    databases: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    number: u32,
    name: Option<String>,
    placement: Placement,
    evict: bool,
    ack: &'static str,
    zone: Option<String>,
    primary: Option<String>,
    followers: Vec<String>,
    keys: u64,
    expiring_keys: u64,
    bytes: u64,
    cross_slot_errors: u64,
    split_transactions: u64,
}

impl Db {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let mut contacts = Contacts::new(context);
        match self.action {
            Action::List => {
                let status = contacts.find().await?.status;
                if status.nodes.is_empty() {
                    return Err(Error::Unreachable(format!("{} has not joined a cluster yet", status.answered_by)));
                }
                context.print(&Listing { databases: status.databases.into_iter().map(Row::from).collect() })
            }
            Action::Set(set) => context.print(&set.run(context, &mut contacts).await?),
        }
    }
}

impl Set {
    async fn run(self, context: &Context, contacts: &mut Contacts<'_>) -> Result<Change> {
        let Self { number, name, placement, evict, zone, wait } = self;
        if (&name, placement, evict, &zone, context.ack) == (&None, None, None, &None, None) {
            return Err(Error::Usage("give at least one of --name, --placement, --evict, --ack and --zone".into()));
        }
        let contact = contacts.find().await?;
        let whole = placement.map(|placement| placement == Placement::Whole);
        let before = find(&contact.status, number);
        if whole.is_some_and(|whole| whole != before.whole) && before.keys > 0 && number < SPREADABLE_DATABASES {
            let keys = count(before.keys);
            return Err(Error::Refused(format!(
                "database {number} has {keys} keys, and its placement can change only while it is empty"
            )));
        }
        let ack = match context.ack {
            Some(ringcache_client::Ack::Sync) => Ack::Sync,
            Some(_) => Ack::Async,
            None => Ack::Unspecified,
        };
        let moves_slots = zone.is_some();
        let request =
            ConfigureDatabaseRequest { index: number.into(), name, whole, evicts: evict, ack: ack.into(), zone };
        let mut version = contact.admin(async |mut admin| admin.configure_database(request).await).await?.version;
        if let Some(whole) = whole {
            version = await_placement(contacts, number, whole, version).await?;
        }
        let outcome = format!("Database {number} is changed.");
        if moves_slots {
            wait.until(Goal::Settled, contacts, version, outcome).await
        } else {
            Ok(Change { version, done: true, outcome })
        }
    }
}

/// Waits until the change that was committed as `version` has been decided. Returns a version that shows the new placement.
async fn await_placement(contacts: &mut Contacts<'_>, number: u8, whole: bool, version: u64) -> Result<u64> {
    let start = Instant::now();
    while start.elapsed() < MAX_CHANGE {
        let status = contacts.find().await?.status;
        match find(&status, number) {
            database if status.version < version || database.changing => tokio::time::sleep(POLL).await,
            database if database.whole == whole => return Ok(status.version),
            _ => {
                return Err(Error::Refused(format!(
                    "database {number} keeps its placement, since it has keys or a node is down; see `cachectl events`"
                )));
            }
        }
    }
    Err(Error::Failed(format!("the placement of database {number} is still changing; see `cachectl check`")))
}

fn find(status: &StatusResponse, number: u8) -> DatabaseStatus {
    let listed = status.databases.iter().find(|database| database.index == u32::from(number));
    listed.cloned().unwrap_or_else(|| DatabaseStatus { whole: number >= SPREADABLE_DATABASES, ..Default::default() })
}

impl From<DatabaseStatus> for Row {
    fn from(database: DatabaseStatus) -> Self {
        let unless_empty = |text: String| Some(text).filter(|text| !text.is_empty());
        Self {
            number: database.index,
            placement: if database.whole { Placement::Whole } else { Placement::Spread },
            evict: database.evicts,
            ack: if database.ack() == Ack::Sync { "sync" } else { "async" },
            name: unless_empty(database.name),
            zone: unless_empty(database.zone),
            primary: unless_empty(database.primary),
            followers: database.followers,
            keys: database.keys,
            expiring_keys: database.expiring_keys,
            bytes: database.bytes,
            cross_slot_errors: database.cross_slot_errors,
            split_transactions: database.split_transactions,
        }
    }
}

impl Report for Listing {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        if self.databases.is_empty() {
            return writeln!(out, "No database is in use. 0 to 15 are spread, and 16 to 255 are whole.");
        }
        let texts = ["DB", "NAME", "PLACEMENT", "EVICT", "ACK", "ZONE", "PRIMARY"];
        let mut table = Table::new(&texts, &["KEYS", "SIZE", "CROSSSLOT", "SPLIT"]);
        for row in &self.databases {
            let or_dash = |text: &Option<String>| text.clone().unwrap_or_else(|| "-".into());
            table.push([
                row.number.to_string(),
                or_dash(&row.name),
                if row.placement == Placement::Whole { "whole" } else { "spread" }.into(),
                if row.evict { "yes" } else { "no" }.into(),
                row.ack.into(),
                or_dash(&row.zone),
                or_dash(&row.primary),
                count(row.keys),
                size::format(row.bytes),
                count(row.cross_slot_errors),
                count(row.split_transactions),
            ]);
        }
        writeln!(out, "{table}")
    }
}
