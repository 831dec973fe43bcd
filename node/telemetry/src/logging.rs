//! Sets up the log, which goes to standard error as text or JSON.

use std::io::{IsTerminal, stderr};

use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

pub fn init_logging(level: Level, format: LogFormat) {
    // Libraries log only at the trace level. openraft logs an error for every failed call to a node that is down,
    // whereas the cluster's own events report that once.
    let libraries = if level == Level::TRACE { LevelFilter::INFO } else { LevelFilter::OFF };
    let filter = Targets::new().with_target("ringcache", level).with_default(libraries);
    let lines = tracing_subscriber::fmt::layer().with_target(false).log_internal_errors(false).with_writer(stderr);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(stderr().is_terminal()).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).with_current_span(false).with_span_list(false).boxed(),
    };
    tracing_subscriber::registry().with(lines.with_filter(filter)).init();
}
