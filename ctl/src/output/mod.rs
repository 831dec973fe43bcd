//! What commands print. Users' bytes reach a terminal only through [`escape`], and JSON only through [`Data`].

mod data;
mod escape;
mod progress;
mod screen;
mod table;

use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Write};
use std::ops::ControlFlow;

pub(crate) use data::Data;
pub(crate) use progress::progress_bar;
pub(crate) use ringcache_proto::text::escape;
pub(crate) use screen::Screen;
pub(crate) use table::{Table, count, percent, ratio, time_left};

use crate::error::{Error, Result};

/// The result of a command. Its serialized form is what `--json` prints.
pub(crate) trait Report: serde::Serialize {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()>;

    /// The text for a pipe or a file.
    fn write_piped(&self, out: &mut dyn Write) -> io::Result<()> {
        self.write_text(out)
    }
}

pub(crate) fn print(report: &impl Report, json: bool) -> Result<()> {
    write(report, json.then_some(serde_json::to_string_pretty)).map(drop)
}

/// Prints one item of a stream, whose JSON is one line. Breaks once nobody reads on.
pub(crate) fn print_item(item: &impl Report, json: bool) -> Result<ControlFlow<()>> {
    write(item, json.then_some(serde_json::to_string))
}

/// Prints items as they come: a line for each, or in JSON one array.
pub(crate) struct Listing {
    out: BufWriter<io::Stdout>,
    json: bool,
    is_empty: bool,
}

impl Listing {
    pub(crate) fn new(json: bool) -> Self {
        Self { out: BufWriter::new(io::stdout()), json, is_empty: true }
    }

    /// Breaks once nobody reads on.
    pub(crate) fn push(&mut self, item: &impl Report) -> Result<ControlFlow<()>> {
        let before = if std::mem::take(&mut self.is_empty) { '[' } else { ',' };
        outcome(match self.json.then(|| serde_json::to_string(item)) {
            Some(Ok(json)) => write!(self.out, "{before}\n  {}", escape::escape_json(&json)),
            Some(Err(error)) => Err(error.into()),
            None => item.write_text(&mut self.out),
        })
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        let end = if !self.json {
            ""
        } else if self.is_empty {
            "[]\n"
        } else {
            "\n]\n"
        };
        outcome(self.out.write_all(end.as_bytes()).and_then(|()| self.out.flush())).map(drop)
    }
}

/// One line on standard error.
pub(crate) fn complain(message: impl Display) {
    // With standard error gone, the exit code is all that can be said.
    let _ = writeln!(io::stderr(), "cachectl: {}", escape(message.to_string()));
}

fn write<R: Report>(report: &R, to_json: Option<fn(&R) -> serde_json::Result<String>>) -> Result<ControlFlow<()>> {
    let mut out = BufWriter::new(io::stdout().lock());
    let written = match to_json.map(|to_json| to_json(report)) {
        Some(Ok(json)) => writeln!(out, "{}", escape::escape_json(&json)),
        Some(Err(error)) => Err(error.into()),
        None if out.get_ref().is_terminal() => report.write_text(&mut out),
        None => report.write_piped(&mut out),
    };
    outcome(written.and_then(|()| out.flush()))
}

fn outcome(written: io::Result<()>) -> Result<ControlFlow<()>> {
    match written {
        Ok(()) => Ok(ControlFlow::Continue(())),
        // A reader that leaves early, such as `head`, has all that it wants.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(ControlFlow::Break(())),
        Err(error) => Err(Error::Failed(format!("cannot write to standard output: {error}"))),
    }
}
