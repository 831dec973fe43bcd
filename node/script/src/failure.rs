//! Converts errors on their way from Rust into a script, and from a script to its client.

use mlua::{Lua, Value};
use ringcache_base::Error;

/// These are the names of the script's chunk and of the sandbox's chunk.
pub(crate) const SCRIPT_CHUNK: &str = "@user_script";
pub(crate) const SANDBOX_CHUNK: &str = "@sandbox";
/// This is Lua's own message for a failed allocation.
const NO_MEMORY: &str = "not enough memory";
/// A longer error message is truncated.
const MAX_MESSAGE_BYTES: usize = 64 << 10;

/// Holds a message that is already a Redis error, including its code. A script sees it as `{err = message}`.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Refusal(String);

pub(crate) fn refusal(message: impl Into<String>) -> mlua::Error {
    mlua::Error::external(Refusal(message.into()))
}

pub(crate) fn no_memory() -> mlua::Error {
    mlua::Error::MemoryError(NO_MEMORY.into())
}

/// Starts a library function's message with its caller's position, as Lua does.
pub(crate) fn with_position(lua: &Lua, error: mlua::Error) -> mlua::Error {
    let mlua::Error::RuntimeError(message) = &error else { return error };
    let placed = lua.inspect_stack(1, |caller| {
        Some(format!("{}:{}: {message}", caller.source().short_src?, caller.current_line()?))
    });
    placed.flatten().map_or(error, mlua::Error::RuntimeError)
}

/// Returns the line that the script has reached, or `None` if the script has made a tail call into the sandbox.
pub(crate) fn script_line(lua: &Lua) -> Option<usize> {
    const LEVELS_SEARCHED: usize = 8;
    let line_at = |level: usize| {
        lua.inspect_stack(level, |frame| {
            frame.current_line().filter(|_| frame.source().source.as_deref() == Some(SCRIPT_CHUNK))
        })
    };
    (1..=LEVELS_SEARCHED).find_map(|level| line_at(level).flatten())
}

/// Converts an error into the form that a script sees. Rust errors become plain Lua values, and a position in the
/// sandbox becomes the script's position.
pub(crate) fn caught(lua: &Lua, thrown: Value) -> mlua::Result<Value> {
    let message = match &thrown {
        Value::Error(error) => match error.downcast_ref() {
            Some(Refusal(message)) => return error_table(lua, message),
            None => root_message(error),
        },
        Value::String(message) if message.as_bytes().starts_with(&SANDBOX_CHUNK.as_bytes()[1..]) => {
            text(&message.as_bytes())
        }
        _ => return Ok(thrown),
    };
    let unplaced = message.strip_prefix(&SANDBOX_CHUNK[1..]).and_then(|rest| rest.strip_prefix(':')?.split_once(": "));
    lua.pack(match (unplaced, script_line(lua)) {
        (Some((_, reason)), Some(line)) => format!("{}:{line}: {reason}", &SCRIPT_CHUNK[1..]),
        (Some((_, reason)), None) => reason.to_owned(),
        (None, _) => message,
    })
}

pub(crate) fn error_table(lua: &Lua, message: &str) -> mlua::Result<Value> {
    lua.create_table_from([("err", message)]).map(Value::Table)
}

/// Returns the reply for an error that the script did not catch.
pub(crate) fn uncaught(thrown: &Value, memory_bytes: usize) -> Error {
    let message = match thrown {
        Value::Table(table) => match table.raw_get("err") {
            Ok(Value::String(message)) => return error_reply(&message.as_bytes()),
            _ => "unknown error".to_owned(),
        },
        Value::Error(error) => match error.downcast_ref() {
            Some(Refusal(message)) => return error_reply(message.as_bytes()),
            None => root_message(error),
        },
        Value::String(message) => text(&message.as_bytes()),
        other => other.to_string().unwrap_or_default(),
    };
    Error::rejected(match message.as_str() {
        NO_MEMORY => format!("ERR Script needed more than its memory limit of {} MiB", memory_bytes >> 20),
        _ => format!("ERR {message}"),
    })
}

/// Makes an error reply from a script's message. Whatever the message says, the error's code never causes a retry or a
/// redirection.
pub(crate) fn error_reply(message: &[u8]) -> Error {
    Error::rejected(text(message).trim_end_matches(['\r', '\n']).to_owned())
}

pub(crate) fn text(message: &[u8]) -> String {
    String::from_utf8_lossy(&message[..message.len().min(MAX_MESSAGE_BYTES)]).into_owned()
}

fn root_message(error: &mlua::Error) -> String {
    match error {
        mlua::Error::CallbackError { cause, .. } => root_message(cause),
        mlua::Error::MemoryError(_) => NO_MEMORY.into(),
        mlua::Error::StackError => "stack overflow (too many values)".into(),
        mlua::Error::RuntimeError(message) => message.split("\nstack traceback:").next().unwrap_or_default().into(),
        other => other.to_string(),
    }
}
