//! One file for each command. Its type derives `clap::Args`, whose doc comment is the help, and has a `run` method.

mod backup;
mod bench;
mod config;
mod del;
mod events;
mod exec;
mod failover;
mod get;
mod hot_keys;
mod import;
mod node;
mod policy;
mod rebalance;
mod record;
mod recover;
mod replay;
mod restore;
mod set;
mod simulate;
mod status;

use crate::context::Context;
use crate::error::Result;

macro_rules! commands {
    ($($module:ident::$name:ident),* $(,)?) => {
        #[derive(Debug, clap::Subcommand)]
        pub(crate) enum Command {
            $(
                // A missing subcommand is wrong usage like any other, and gets one line instead of the whole help.
                #[command(arg_required_else_help = false)]
                $name($module::$name)
            ),*
        }

        impl Command {
            pub(crate) async fn run(self, context: &Context) -> Result<()> {
                match self {
                    $(Self::$name(command) => command.run(context).await),*
                }
            }
        }
    };
}

// In the order of the help.
commands! {
    status::Status,
    get::Get,
    set::Set,
    del::Del,
    exec::Exec,
    hot_keys::HotKeys,
    events::Events,
    config::Config,
    node::Node,
    failover::Failover,
    rebalance::Rebalance,
    recover::Recover,
    backup::Backup,
    restore::Restore,
    import::Import,
    bench::Bench,
    policy::Policy,
    record::Record,
    replay::Replay,
    simulate::Simulate,
}
