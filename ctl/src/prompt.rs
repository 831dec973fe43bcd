//! Reads the shell's lines, with history, completion and a hint of each command's arguments.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::path::PathBuf;

use crossterm::style::Stylize;
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::{Hint, Hinter};
use rustyline::history::FileHistory;
use rustyline::validate::Validator;
use rustyline::{CompletionType, Config, Editor, Helper};

const HISTORY_LINES: usize = 1000;
/// A line with one of these may have a password in it.
const SECRETIVE: [&str; 5] = ["auth ", "requirepass", "acl ", "redis://", "rediss://"];

/// Each command's name in lower case, such as `client list`, with its arguments.
#[derive(Clone)]
pub(crate) struct Vocabulary(pub(crate) BTreeMap<String, String>);

pub(crate) struct Prompt {
    editor: Editor<Vocabulary, FileHistory>,
    history: Option<PathBuf>,
}

/// Shown after the cursor, and never typed.
pub(crate) struct Usage(String);

impl Prompt {
    pub(crate) fn new(vocabulary: Vocabulary) -> rustyline::Result<Self> {
        let config = Config::builder().completion_type(CompletionType::List).history_ignore_space(true);
        let mut editor = Editor::with_config(config.max_history_size(HISTORY_LINES)?.build())?;
        editor.set_helper(Some(vocabulary));
        let history = std::env::var_os("CACHECTL_HISTORY").map(PathBuf::from);
        let history = history.or_else(|| Some(std::env::home_dir()?.join(".cachectl_history")));
        let history = history.filter(|path| !path.as_os_str().is_empty() && std::io::stdin().is_terminal());
        let _ = history.as_ref().map(|path| editor.load_history(path));
        Ok(Self { editor, history })
    }

    /// `None` at the end of the input. Ctrl-C gives an empty line.
    pub(crate) fn read(&mut self, prompt: &str) -> rustyline::Result<Option<String>> {
        let line = match self.editor.readline(prompt) {
            Err(ReadlineError::Eof) => return Ok(None),
            Err(ReadlineError::Interrupted) => String::new(),
            line => line?,
        };
        if !SECRETIVE.iter().any(|word| line.to_lowercase().contains(word)) {
            self.editor.add_history_entry(&line)?;
            // The shell works as well without a history file.
            let _ = self.history.as_ref().map(|path| self.editor.append_history(path));
        }
        Ok(Some(line))
    }
}

impl Completer for Vocabulary {
    type Candidate = String;

    fn complete(&self, line: &str, end: usize, _: &rustyline::Context<'_>) -> rustyline::Result<(usize, Vec<String>)> {
        let start = if line[..end].to_ascii_lowercase().starts_with("help ") { "help ".len() } else { 0 };
        let (typed, is_upper) = (line[start..end].to_ascii_lowercase(), line[start..].starts_with(char::is_uppercase));
        let word = typed.rfind(' ').map_or(0, |space| space + 1);
        let names =
            self.0.keys().filter(|name| name.starts_with(&typed)).filter_map(|name| name[word..].split(' ').next());
        let mut words: Vec<String> =
            names.map(|name| if is_upper { name.to_uppercase() } else { name.into() } + " ").collect();
        words.dedup();
        Ok((start + word, words))
    }
}

impl Hinter for Vocabulary {
    type Hint = Usage;

    fn hint(&self, line: &str, end: usize, _: &rustyline::Context<'_>) -> Option<Usage> {
        let name = line.strip_suffix(' ').filter(|_| end == line.len())?;
        self.0.get(&name.trim().to_ascii_lowercase()).cloned().map(Usage)
    }
}

impl Hint for Usage {
    fn display(&self) -> &str {
        &self.0
    }

    fn completion(&self) -> Option<&str> {
        None
    }
}

impl Highlighter for Vocabulary {
    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        hint.dim().to_string().into()
    }
}

impl Validator for Vocabulary {}

impl Helper for Vocabulary {}
