//! Implements the `redis` table that scripts see.

use std::cell::Cell;
use std::rc::Rc;

use mlua::{BorrowedBytes, Result, Value};
use ringcache_base::double::DoubleText;
use ringcache_base::{Protocol, REDIS_VERSION, clock, excerpt};
use smallvec::SmallVec;

use super::RunState;
use crate::failure::{error_table, refusal, text};
use crate::frame::{Frame, Library, as_number};
use crate::to_lua::LuaReply;
use crate::{Host, Sha};

const CONSTANTS: [(&str, u8); 9] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
];
const MAX_LOGGED_BYTES: usize = 1024;
/// All scripts on a thread together write at most this many lines to the log in one second.
const MAX_LINES_PER_SECOND: u32 = 100;
const NO_COMMAND: &str = "ERR Please specify at least one argument for this redis lib call";
const WRONG_ARGUMENTS: &str = "ERR wrong number or type of arguments";

/// Implements `redis.call` and `redis.pcall`. They borrow the host, so they exist only during one run.
pub(crate) struct Caller<'a> {
    pub(crate) host: &'a mut dyn Host,
    pub(crate) may_write: bool,
    pub(crate) state: &'a RunState,
}

impl Caller<'_> {
    pub(crate) fn call(&mut self, frame: &Frame<'_>) -> Result<Value> {
        self.run(frame)?.map_err(|error| refusal(error.message))
    }

    pub(crate) fn pcall(&mut self, frame: &Frame<'_>) -> Result<Value> {
        self.run(frame)?.or_else(|error| error_table(frame.lua, &error.message))
    }

    /// The outer error is the interpreter's, and the inner one the command's.
    fn run(&mut self, frame: &Frame<'_>) -> Result<ringcache_base::Result<Value>> {
        let words: Option<SmallVec<[Word; 8]>> = frame.args.iter().map(Word::new).collect();
        let Some(words) = words else {
            return Ok(Err(ringcache_base::Error::fixed(
                "ERR Lua redis lib command arguments must be strings or integers",
            )));
        };
        let args: SmallVec<[&[u8]; 8]> = words.iter().map(Word::as_bytes).collect();
        if args.is_empty() {
            return Ok(Err(ringcache_base::Error::fixed(NO_COMMAND)));
        }
        frame.meter.check(frame.lua)?;
        let mut reply = LuaReply::new(frame, self.state.protocol.get());
        match self.host.call(&args, self.may_write, &mut reply) {
            Ok(()) => reply.finish().map(Ok),
            Err(error) => Ok(Err(error)),
        }
    }
}

enum Word {
    String(BorrowedBytes),
    Number(DoubleText),
}

impl Word {
    fn new(value: &Value) -> Option<Self> {
        match value {
            Value::String(string) => Some(Self::String(string.as_bytes())),
            // Adding zero turns -0 into 0.
            other => as_number(other).map(|number| Self::Number(DoubleText::new(number + 0.0))),
        }
    }

    fn as_bytes(&self) -> &[u8] {
        match self {
            Self::String(bytes) => bytes,
            Self::Number(text) => text.as_str().as_bytes(),
        }
    }
}

pub(super) fn fill(library: &Library<'_>, state: &Rc<RunState>) -> Result<()> {
    CONSTANTS.into_iter().try_for_each(|(name, value)| library.table.raw_set(name, value))?;
    let version = REDIS_VERSION.split('.').fold(0, |number, part| number << 8 | part.parse::<u32>().unwrap_or(0));
    library.table.raw_set("REDIS_VERSION", REDIS_VERSION)?;
    library.table.raw_set("REDIS_VERSION_NUM", version)?;

    let checking = state.clone();
    library.define("acl_check_cmd", move |frame| acl_check_cmd(frame, &checking))?;
    let state = state.clone();
    library.define("setresp", move |frame| protocol(frame).map(|protocol| state.protocol.set(protocol)))?;
    library.define("error_reply", error_reply)?;
    library.define("status_reply", status_reply)?;
    library.define("sha1hex", sha1hex)?;
    library.define("log", log)?;
    library.define("set_repl", set_repl)?;
    library.define("replicate_commands", |_| Ok(true))?;
    library.define("breakpoint", |_| Ok(false))?;
    library.define("debug", |_| Ok(()))
}

fn only_integer(frame: &Frame<'_>, function: &str) -> Result<i64> {
    if frame.args.len() != 1 {
        return Err(refusal(format!("ERR redis.{function}() requires one argument.")));
    }
    Ok(frame.try_number(1)?.unwrap_or(0.0) as i64)
}

fn protocol(frame: &Frame<'_>) -> Result<Protocol> {
    match only_integer(frame, "setresp")? {
        2 => Ok(Protocol::Resp2),
        3 => Ok(Protocol::Resp3),
        _ => Err(refusal("ERR RESP version must be 2 or 3.")),
    }
}

/// Has no effect: a follower's copy never differs from its primary's.
fn set_repl(frame: &Frame<'_>) -> Result<()> {
    match only_integer(frame, "set_repl")? {
        0..=3 => Ok(()),
        _ => Err(refusal("ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")),
    }
}

fn error_reply(frame: &Frame<'_>) -> Result<Value> {
    let (Value::String(message), 1) = (frame.get(1), frame.args.len()) else {
        return error_table(frame.lua, WRONG_ARGUMENTS);
    };
    let message = text(&message.as_bytes());
    let message = message.strip_prefix('-').unwrap_or(&message);
    let (code, reason) = message.split_once(' ').unwrap_or(("ERR", message));
    error_table(frame.lua, &format!("{code} {}", reason.trim_matches(['\r', '\n'])))
}

fn status_reply(frame: &Frame<'_>) -> Result<Value> {
    match (frame.get(1), frame.args.len()) {
        (status @ Value::String(_), 1) => frame.lua.create_table_from([("ok", status)]).map(Value::Table),
        _ => error_table(frame.lua, WRONG_ARGUMENTS),
    }
}

fn sha1hex(frame: &Frame<'_>) -> Result<String> {
    if frame.args.len() != 1 {
        return Err(refusal("ERR wrong number of arguments"));
    }
    let bytes = frame.try_bytes(1)?;
    let bytes = bytes.as_deref().unwrap_or_default();
    frame.spend(bytes.len())?;
    Ok(Sha::of(bytes).to_string())
}

thread_local! {
    /// This holds the second of the last line that a script logged, and how many lines scripts have logged in it.
    static LOGGED: Cell<(u64, u32)> = const { Cell::new((0, 0)) };
}

/// Counts a line, and returns whether it is within the limit. The first that is not is replaced by a warning.
fn may_log() -> bool {
    let (now_s, (last_s, lines)) = (clock::monotonic() / 1000, LOGGED.get());
    let lines = if now_s == last_s { lines.saturating_add(1) } else { 1 };
    LOGGED.set((now_s, lines));
    if lines == MAX_LINES_PER_SECOND + 1 {
        tracing::warn!("scripts have logged {MAX_LINES_PER_SECOND} lines in this second, so further ones are dropped");
    }
    lines <= MAX_LINES_PER_SECOND
}

fn log(frame: &Frame<'_>) -> Result<()> {
    if frame.args.len() < 2 {
        return Err(refusal("ERR redis.log() requires two arguments or more."));
    }
    let level = frame.try_number(1)?.ok_or_else(|| refusal("ERR First argument must be a number (log level)."))?;
    let mut line = String::new();
    for position in 2..=frame.args.len() {
        if let Some(word) = frame.try_bytes(position)?.filter(|_| line.len() < MAX_LOGGED_BYTES) {
            line = format!("{line} {}", excerpt(&word, MAX_LOGGED_BYTES - line.len()));
        }
    }
    match level as i64 {
        0 | 1 if !tracing::enabled!(tracing::Level::DEBUG) => {}
        0..=3 if !may_log() => {}
        0 | 1 => tracing::debug!("script:{line}"),
        2 => tracing::info!("script:{line}"),
        3 => tracing::warn!("script:{line}"),
        _ => return Err(refusal("ERR Invalid log level.")),
    }
    Ok(())
}

/// Reports every command that exists as allowed. It does not check the caller's rights.
fn acl_check_cmd(frame: &Frame<'_>, state: &RunState) -> Result<bool> {
    match frame.try_bytes(1)? {
        Some(name) if state.commands.get().is_some_and(|commands| commands.contains(&name)) => Ok(true),
        Some(_) => Err(refusal("ERR Invalid command passed to redis.acl_check_cmd()")),
        None => Err(refusal(NO_COMMAND)),
    }
}
