use std::collections::BTreeMap;
use std::io::{self, Write};

use ringcache_proto::v1::{ConfigureRequest, StatusResponse};
use serde::Serialize;

use crate::change::{Change, Goal, Wait};
use crate::contact::Contacts;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{Report, Table, escape};

/// Show or change the cluster-wide settings
#[derive(Debug, clap::Args)]
pub(crate) struct Config {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Print one setting, or all of them
    Get {
        /// A node's flag without its dashes, such as replicas
        name: Option<String>,
    },
    /// Change a setting. Only a change of replicas moves slots, and is waited for
    Set {
        /// A node's flag without its dashes, such as replicas
        name: String,
        /// A value as that flag takes it
        #[arg(allow_negative_numbers = true)]
        value: String,
        #[command(flatten)]
        wait: Wait,
    },
}

#[derive(Serialize)]
#[serde(transparent)]
struct Settings(BTreeMap<String, String>);

impl Config {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let mut contacts = Contacts::new(context);
        let contact = contacts.find().await?;
        match self.action {
            Action::Get { name } => context.print(&Settings::select(contact.status, name)?),
            Action::Set { name, value, wait } => {
                let (outcome, moves_slots) = (format!("{name} is {}", value.trim()), name == "replicas");
                let request = ConfigureRequest { name, value };
                let version = contact.admin(async |mut admin| admin.configure(request).await).await?.version;
                context.print(&if moves_slots {
                    wait.until(Goal::Settled, &mut contacts, version, outcome).await?
                } else {
                    Change { version, done: true, outcome }
                })
            }
        }
    }
}

impl Settings {
    fn select(status: StatusResponse, name: Option<String>) -> Result<Self> {
        let mut all = status.settings;
        if all.is_empty() {
            return Err(Error::Unreachable(format!("{} has not joined a cluster yet", status.answered_by)));
        }
        let Some(name) = name else { return Ok(Self(all)) };
        let one = all.remove_entry(&name).ok_or_else(|| {
            let names: Vec<String> = all.into_keys().collect();
            Error::Failed(format!("no setting is called {name}; there are {}", names.join(", ")))
        })?;
        Ok(Self([one].into()))
    }
}

impl Report for Settings {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        match self.0.first_key_value() {
            Some((_, value)) if self.0.len() == 1 => writeln!(out, "{}", escape(value)),
            _ => writeln!(out, "{}", Table::of_fields(self.0.iter().map(|(name, value)| (&**name, value.clone())))),
        }
    }
}
