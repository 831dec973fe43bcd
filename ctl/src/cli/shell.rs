use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStringExt;

use clap::CommandFactory;
use ringcache_client::{Client, Value};
use ringcache_proto::text::split_words;

use serde::Serialize;

use super::{Cli, parse};
use crate::commands::exec;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::output::{self, Report, Table, escape};
use crate::prompt::{Prompt, Vocabulary};

const INTRODUCTION: &str = "\
Type a Redis command, such as `set greeting \"hello there\"`, or one of cachectl's, such as `status` or `inspect greeting`.
Tab completes a name. `help NAME` shows its arguments, and `help h` all that start so. `select 1` changes the database.
Where both have a name, `cachectl config` means cachectl's. `quit` or Ctrl-D leaves.";

/// Type commands at a prompt, with history, completion and help
#[derive(Debug, clap::Args)]
pub(crate) struct Shell {}

struct Session {
    context: Context,
    cache: Client,
    /// The node's commands, which come before cachectl's of the same name.
    commands: Vocabulary,
    /// This has both the node's commands and cachectl's.
    vocabulary: Vocabulary,
}

#[derive(Serialize)]
struct Help<'a>(Vec<(&'a String, &'a String)>);

impl Shell {
    pub(super) async fn run(self, context: &Context) -> Result<()> {
        let broken = |error: &dyn std::error::Error| Error::Usage(format!("cannot read a line: {error}"));
        let (mut session, is_typed) = (Session::open(context).await?, io::stdin().is_terminal());
        let mut prompt = Prompt::new(session.vocabulary.clone()).map_err(|error| broken(&error))?;
        if is_typed {
            let _ = writeln!(io::stderr(), "{INTRODUCTION}");
        }
        loop {
            let db = Some(session.context.db).filter(|&db| db > 0).map(|db| format!("[{db}]")).unwrap_or_default();
            let label = if is_typed { format!("{}{db}> ", escape(&context.nodes[0])) } else { String::new() };
            // The client's connections are served meanwhile.
            let read = tokio::task::spawn_blocking(move || (prompt.read(&label), prompt)).await;
            let (line, returned) = read.map_err(|error| broken(&error))?;
            prompt = returned;
            let line = line.map_err(|error| broken(&error))?.unwrap_or("quit".into());
            let line = line.trim_start_matches('\u{feff}').trim();
            if ["quit", "exit"].iter().any(|word| line.eq_ignore_ascii_case(word)) {
                return Ok(());
            }
            let result = tokio::select! {
                result = session.run(line) => result,
                _ = tokio::signal::ctrl_c(), if is_typed => Err(Error::Failed("interrupted".into())),
            };
            match result {
                Err(error) if is_typed => output::complain(error),
                // The next lines may count on this one, as those after `MULTI` do.
                result => result?,
            }
        }
    }
}

impl Session {
    async fn open(context: &Context) -> Result<Self> {
        let cache = context.client().await?;
        let text = |value: &Value| if let Value::Data(text) = value { escape(text) } else { String::new() };
        let rows = if let Value::Map(rows) = cache.execute(["COMMAND", "USAGE"]).await? { rows } else { Vec::new() };
        let commands =
            Vocabulary(rows.iter().map(|(name, usage)| (text(name).replace('|', " "), text(usage))).collect());
        let mut vocabulary = commands.clone();
        for command in Cli::command().get_subcommands().filter(|command| !commands.has(command.get_name())) {
            let words = command.get_positionals().map(|arg| arg.get_id().to_string());
            let words = words.chain(command.get_subcommands().map(|action| format!("[{}]", action.get_name())));
            vocabulary.0.insert(command.get_name().into(), words.collect::<Vec<String>>().join(" "));
        }
        Ok(Self { context: context.clone(), cache, commands, vocabulary })
    }

    async fn run(&mut self, line: &str) -> Result<()> {
        let mut bytes = line.as_bytes().to_vec();
        let ranges = split_words(&mut bytes, 0..line.len());
        let ranges = ranges.ok_or_else(|| Error::Usage("a quote is not closed, or no space follows it".into()))?;
        let words: Vec<&[u8]> = ranges.into_iter().map(|range| &bytes[range]).collect();
        let lower: Vec<String> = words.iter().map(|word| String::from_utf8_lossy(word).to_lowercase()).collect();
        match lower.iter().map(String::as_str).collect::<Vec<&str>>()[..] {
            [] => Ok(()),
            ["help" | "?", ref name @ ..] => self.help(&name.join(" ")),
            ["cachectl", ..] => self.run_own(&words[1..]).await,
            ["select", db] => {
                let db = db.parse().ok();
                self.context.db = db.ok_or_else(|| Error::Usage("the databases are 0 to 255".into()))?;
                Ok(())
            }
            [name, ..] if self.commands.has(name) || !self.vocabulary.has(name) => {
                exec::run_in_shell(&self.context, &self.cache.with_database(self.context.db), &words).await
            }
            _ => self.run_own(&words).await,
        }
    }

    async fn run_own(&self, words: &[&[u8]]) -> Result<()> {
        // A line's own `--db` or `--node` must not be ignored, and only a new process could honour them all.
        let globals = Cli::command();
        let globals =
            || globals.get_arguments().filter_map(clap::Arg::get_long).filter(|name| !["json", "yes"].contains(name));
        let mut names = words.iter().filter_map(|word| word.strip_prefix(b"--")?.split(|&byte| byte == b'=').next());
        if let Some(name) = names.find_map(|name| globals().find(|global| global.as_bytes() == name)) {
            return Err(Error::Usage(format!("give --{name} when you start the shell; `select` changes the database")));
        }
        let args =
            [&b"cachectl"[..]].into_iter().chain(words.iter().copied()).map(|word| OsString::from_vec(word.into()));
        let Some(Cli { command, context: given }) = parse(args.collect())? else { return Ok(()) };
        let (json, yes) = (self.context.json || given.json, self.context.yes || given.yes);
        Box::pin(command.run(&Context { json, yes, ..self.context.clone() })).await
    }

    fn help(&self, name: &str) -> Result<()> {
        let all = || self.vocabulary.0.iter();
        let exact: Vec<(&String, &String)> = all().filter(|(known, _)| *known == name).collect();
        let found = if exact.is_empty() { all().filter(|(known, _)| known.starts_with(name)).collect() } else { exact };
        match found[..] {
            _ if name.is_empty() => self.context.print(&Help(Vec::new())),
            [] => Err(Error::Usage(format!("no command starts with {name}; Tab lists them"))),
            [(own, _)] if !self.commands.0.contains_key(own) => {
                parse(["cachectl", own, "--help"].map(Into::into).into()).map(drop)
            }
            _ => self.context.print(&Help(found)),
        }
    }
}

impl Vocabulary {
    fn has(&self, first_word: &str) -> bool {
        self.0.keys().any(|name| name.split(' ').next() == Some(first_word))
    }
}

impl Report for Help<'_> {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        if self.0.is_empty() {
            return writeln!(out, "{INTRODUCTION}");
        }
        writeln!(out, "{}", Table::of_fields(self.0.iter().map(|&(name, usage)| (name.as_str(), usage.clone()))))
    }
}
