//! One file for each command. Its type derives `clap::Args`, whose doc comment is the help, and has a `run` method.

mod analyze;
mod backup;
mod bench;
mod check;
mod completions;
mod config;
mod del;
mod events;
mod exec;
mod failover;
mod get;
mod hot_keys;
mod import;
mod inspect;
mod locate;
mod node;
mod policy;
mod rebalance;
mod record;
mod recover;
mod replay;
mod restore;
mod scan;
mod set;
mod shell;
mod simulate;
mod status;
mod top;
mod warm;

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
