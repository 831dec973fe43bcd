use ringcache_proto::v1::{DrainRequest, RemoveRequest, SetWeightRequest};

use crate::change::{Change, Goal, Wait};
use crate::contact::Contacts;
use crate::context::Context;
use crate::error::Result;

/// Drain or remove a node, or change its weight
#[derive(Debug, clap::Args)]
pub(crate) struct Node {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Move every slot off a node, and keep it empty across restarts
    Drain {
        #[command(flatten)]
        subject: Subject,
        /// Give the node its share again
        #[arg(long)]
        cancel: bool,
    },
    /// Take a node off the list. One that is running is drained first, and then stops by itself
    Remove(Subject),
    /// Change a node's share of the slots
    Weight {
        #[command(flatten)]
        subject: Subject,
        /// From 0.01 to 100, relative to the other nodes
        #[arg(allow_negative_numbers = true)]
        weight: f64,
    },
}

#[derive(Debug, clap::Args)]
struct Subject {
    /// The node's name or gRPC address
    node: String,
    #[command(flatten)]
    wait: Wait,
}

impl Node {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let contacts = &mut Contacts::new(context);
        context.print(&match self.action {
            Action::Drain { subject, cancel } => subject.drain(contacts, cancel).await?,
            Action::Remove(subject) => {
                context.confirm(&format!("Take {} out of the cluster, and stop it if it is running?", subject.node))?;
                subject.remove(contacts).await?
            }
            Action::Weight { subject, weight } => subject.set_weight(contacts, weight).await?,
        })
    }
}

impl Subject {
    async fn drain(self, contacts: &mut Contacts<'_>, cancel: bool) -> Result<Change> {
        let outcome = format!("{} {}", self.node, if cancel { "has its share again" } else { "is drained" });
        let request = DrainRequest { node: self.node, cancel };
        let order = contacts.find().await?.admin(async |mut admin| admin.drain(request).await).await?;
        self.wait.until(Goal::Settled, contacts, order.version, outcome).await
    }

    async fn remove(self, contacts: &mut Contacts<'_>) -> Result<Change> {
        let mut contact = contacts.find().await?;
        let nodes = || contact.status.nodes.iter();
        let listed = nodes().find(|node| node.name == self.node).or(nodes().find(|node| node.address == self.node));
        let name = listed.map_or(self.node, |node| node.name.clone());
        // A node that holds nothing could stop before it has answered.
        if contact.status.answered_by == name {
            contacts.move_on();
            contact = contacts.find().await?;
        }
        let request = RemoveRequest { node: name.clone() };
        let order = contact.admin(async |mut admin| admin.remove(request).await).await?;
        self.wait.until(Goal::Gone(&name), contacts, order.version, format!("{name} is removed")).await
    }

    async fn set_weight(self, contacts: &mut Contacts<'_>, weight: f64) -> Result<Change> {
        let outcome = format!("{} has the share of weight {weight}", self.node);
        let request = SetWeightRequest { node: self.node, weight };
        let order = contacts.find().await?.admin(async |mut admin| admin.set_weight(request).await).await?;
        self.wait.until(Goal::Settled, contacts, order.version, outcome).await
    }
}
