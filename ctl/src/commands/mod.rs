//! One file for each command. Its type derives `clap::Args`, whose doc comment is the help, and has a `run` method.

mod bench;
mod del;
mod exec;
mod get;
mod replay;
mod set;
mod status;

use crate::context::Context;
use crate::error::Result;

macro_rules! commands {
    ($($module:ident::$name:ident),* $(,)?) => {
        #[derive(Debug, clap::Subcommand)]
        pub(crate) enum Command {
            $($name($module::$name)),*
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
    bench::Bench,
    replay::Replay,
}
