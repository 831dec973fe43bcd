use ringcache_proto::v1::RecoverRequest;

use crate::change::{Goal, Wait};
use crate::contact::Contacts;
use crate::context::Context;
use crate::error::Result;

const RISKS: &str = "\
Recovery starts Raft again from the newest state among the nodes in reach.
First start every node that still has its data directory, because:
- If the missing voters are only cut off, or come back with their directories,
  there can be two clusters that both serve the same slots.
- Changes to the map that only they had are lost, so a slot can go back to a
  copy that lacks acknowledged writes.";

/// Start Raft again after a majority of the voters has lost its state for good
#[derive(Debug, clap::Args)]
#[command(after_help = RISKS)]
pub(crate) struct Recover {
    #[command(flatten)]
    wait: Wait,
}

impl Recover {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        context.confirm(&format!("{RISKS}\n\nAre the missing voters gone for good?"))?;
        let (mut contacts, request) = (Contacts::new(context), RecoverRequest::default());
        let order = contacts.find().await?.admin(async |mut admin| admin.recover(request).await).await?;
        let outcome = "The cluster is recovered. `cachectl events` shows whether slots were lost.".into();
        context.print(&self.wait.until(Goal::Settled, &mut contacts, order.version, outcome).await?)
    }
}
