use std::io::{self, Write};

use clap::CommandFactory;
use serde::Serialize;

use super::Cli;
use crate::context::Context;
use crate::error::Result;
use crate::output::Report;

/// Print a script that completes cachectl's commands, as in `source <(cachectl completions bash)`
#[derive(Debug, clap::Args)]
pub(crate) struct Completions {
    shell: clap_complete::Shell,
}

#[derive(Serialize)]
struct Script {
    script: String,
}

impl Completions {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        let mut script: Vec<u8> = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "cachectl", &mut script);
        context.print(&Script { script: String::from_utf8_lossy(&script).into() })
    }
}

impl Report for Script {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(self.script.as_bytes())
    }
}
