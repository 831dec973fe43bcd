//! From the process's arguments to a command and its context.

mod command;
mod completions;
mod shell;

use std::ffi::OsString;

use clap::error::{ContextKind, ErrorKind};
use clap::{CommandFactory, Parser};

use self::command::Command;
use crate::context::Context;
use crate::error::{Error, Result};

/// Inspect, use, change and measure a ringcache cluster
#[derive(Debug, Parser)]
#[command(name = "cachectl", version, args_override_self = true, arg_required_else_help = false)]
#[command(after_help = "Exit codes: 0 success, 1 missing key or failed check, 2 wrong usage, 3 unreachable or refused")]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) context: Context,
}

/// Returns `None` if the arguments asked for the help or the version, which has then been printed.
pub(crate) fn parse(args: Vec<OsString>) -> Result<Option<Cli>> {
    match parse_with_trailing_options(args) {
        Ok(cli) => Ok(Some(cli)),
        Err(help) if !help.use_stderr() => {
            let _ = help.print();
            Ok(None)
        }
        Err(error) => Err(Error::Usage(one_line(&error))),
    }
}

/// `exec` takes every word after it, hyphens and all. Global options at the very end are taken back from it, unless
/// its words follow `--`.
fn parse_with_trailing_options(mut args: Vec<OsString>) -> Result<Cli, clap::Error> {
    let cli = Cli::try_parse_from(&args)?;
    let Command::Exec(exec) = &cli.command else { return Ok(cli) };
    let first_word = args.len() - exec.words.len();
    if args[first_word - 1] == "--" {
        return Ok(cli);
    }
    args[first_word..].rotate_right(trailing_option_words(&exec.words[1..]));
    Cli::try_parse_from(args)
}

fn trailing_option_words(words: &[OsString]) -> usize {
    let command = Cli::command();
    let takes_value = |word: &OsString| {
        let word = word.to_str()?.strip_prefix("--")?;
        let name = word.split('=').next()?;
        let option = command.get_arguments().find(|option| option.get_long() == Some(name))?;
        Some(option.get_action().takes_values() && name == word)
    };
    let mut rest = words;
    loop {
        rest = match rest {
            [before @ .., option] if takes_value(option) == Some(false) => before,
            [before @ .., option, _] if takes_value(option) == Some(true) => before,
            _ => return words.len() - rest.len(),
        };
    }
}

/// Keeps clap's message and tips, and drops its usage summary.
fn one_line(error: &clap::Error) -> String {
    let parent = error.get(ContextKind::InvalidSubcommand).map(ToString::to_string);
    if error.kind() == ErrorKind::MissingSubcommand && parent.is_none_or(|parent| !parent.contains(' ')) {
        return "give a command, such as `cachectl status`; see --help".into();
    }
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let kept = paragraphs.take_while(|text| !text.starts_with("Usage:") && !text.starts_with("For more information"));
    let mut parts: Vec<String> = kept.map(|text| text.lines().map(str::trim).collect::<Vec<_>>().join(" ")).collect();
    parts.push("see --help".into());
    parts.join("; ")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_line(line: &str) -> Result<Cli> {
        parse(["cachectl"].into_iter().chain(line.split_whitespace()).map(OsString::from).collect()).map(Option::unwrap)
    }

    fn exec(line: &str) -> (OsString, Context) {
        let Cli { command: Command::Exec(exec), context } = parse_line(line).unwrap() else { panic!("not exec") };
        (exec.words.join(" ".as_ref()), context)
    }

    #[test]
    fn the_definitions_are_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn global_options_work_on_both_sides_of_exec() {
        for line in [
            "--json --db 3 --node a:1,b:2 exec INCRBY n -5",
            "exec --json --db 3 --node a:1,b:2 INCRBY n -5",
            "exec INCRBY n -5 --node a:1,b:2 --db=3 --json",
            "--db 1 --json exec INCRBY n -5 --json --db 3 --node=a:1,b:2",
        ] {
            let (words, context) = exec(line);
            assert_eq!(words, "INCRBY n -5", "{line}");
            assert_eq!((context.json, context.db), (true, 3), "{line}");
            assert_eq!(context.nodes, ["a:1", "b:2"], "{line}");
        }
    }

    #[test]
    fn exec_passes_other_hyphens_through() {
        for words in ["SET --json -h", "SET k --help", "SET k --db", "SET k --", "MSET -a --b -- -1.5"] {
            let (passed, context) = exec(&format!("exec {words}"));
            assert_eq!((passed.to_str(), context.json), (Some(words), false));
        }
        assert_eq!(exec("exec -- SET k --json").0, "SET k --json");
    }

    #[test]
    fn wrong_usage_is_one_line_that_names_the_cause() {
        for (line, cause) in [
            ("", "give a command"),
            ("statsu", "'status'"),
            ("get", "<KEY>"),
            ("node", "drain"),
            ("config", "set"),
            ("get k --ack maybe", "async, sync"),
            ("set k v --nx --xx", "--xx"),
            ("--db 256 get k", "256"),
            ("status --node 7400", "HOST:PORT"),
            ("bench --pipeline 8", "--resp"),
        ] {
            let Err(Error::Usage(message)) = parse_line(line) else { panic!("{line:?} was accepted") };
            assert!(message.contains(cause) && !message.contains('\n'), "{line:?}: {message}");
        }
    }
}
