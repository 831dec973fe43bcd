//! The list of commands, from which clap builds the parser and the help.

use super::{completions, shell};
use crate::commands::{
    analyze, backup, bench, check, config, db, del, events, exec, failover, get, hot_keys, import, inspect, locate,
    node, policy, rebalance, record, recover, replay, restore, scan, set, simulate, status, top, warm,
};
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

// The help shows the commands in this order.
commands! {
    status::Status,
    top::Top,
    check::Check,
    get::Get,
    set::Set,
    del::Del,
    exec::Exec,
    shell::Shell,
    scan::Scan,
    locate::Locate,
    inspect::Inspect,
    analyze::Analyze,
    hot_keys::HotKeys,
    events::Events,
    config::Config,
    db::Db,
    node::Node,
    failover::Failover,
    rebalance::Rebalance,
    recover::Recover,
    backup::Backup,
    restore::Restore,
    import::Import,
    warm::Warm,
    bench::Bench,
    policy::Policy,
    record::Record,
    replay::Replay,
    simulate::Simulate,
    completions::Completions,
}
