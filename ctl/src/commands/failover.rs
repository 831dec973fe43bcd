use ringcache_proto::v1::FailoverRequest;

use crate::change::{Goal, Wait};
use crate::contact::Contacts;
use crate::context::Context;
use crate::error::Result;

/// Have a node's followers take over its slots, until it restarts or until `rebalance`
#[derive(Debug, clap::Args)]
pub(crate) struct Failover {
    /// The node's name or gRPC address
    node: String,
    #[command(flatten)]
    wait: Wait,
}

impl Failover {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let outcome = format!("{} follows the slots that it led; `cachectl rebalance` gives them back", self.node);
        let (mut contacts, request) = (Contacts::new(context), FailoverRequest { node: self.node });
        let order = contacts.find().await?.admin(async |mut admin| admin.failover(request).await).await?;
        context.print(&self.wait.until(Goal::Settled, &mut contacts, order.version, outcome).await?)
    }
}
