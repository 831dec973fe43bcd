//! Defines the functions that scripts get from Rust.

mod bit;
mod cjson;
mod cmsgpack;
mod pattern;
mod random;
mod redis;
mod strings;
mod structs;

use std::cell::Cell;
use std::rc::Rc;

use mlua::{Lua, Result, Table, Value};
use ringcache_base::Protocol;

use super::failure::{caught, script_line};
use super::frame::Library;
use super::meter::{Meter, SLOT_BYTES};
use crate::CommandNames;

pub(super) use redis::Caller;

/// `cjson` and `cmsgpack` nest at most this deep. They recurse, and Redis's 1,000 levels would overflow a worker's
/// stack in a debug build.
const MAX_DEPTH: usize = 128;

/// Holds all that a script can change outside of its own values. Each run starts afresh.
#[derive(Default)]
pub(super) struct RunState {
    pub(super) protocol: Cell<Protocol>,
    pub(super) failed_line: Cell<Option<usize>>,
    pub(super) commands: Cell<Option<&'static dyn CommandNames>>,
    json: Rc<Cell<cjson::Settings>>,
    random: Cell<Option<u64>>,
}

impl RunState {
    pub(super) fn reset(&self) {
        self.protocol.take();
        self.failed_line.take();
        self.json.take();
        self.random.take();
    }
}

/// Builds the two arguments of `sandbox.lua`: functions for its own use, and whole libraries by name.
pub(super) fn open(lua: &Lua, meter: &Rc<Meter>, state: &Rc<RunState>) -> Result<(Table, Table)> {
    let build = |fill: &dyn Fn(&Library<'_>) -> Result<()>| {
        let library = Library::new(lua, meter)?;
        fill(&library).map(|()| library.table)
    };
    let libraries = lua.create_table_from([
        ("bit", build(&bit::fill)?),
        ("cjson", build(&|library| cjson::fill(library, &state.json))?),
        ("cmsgpack", build(&cmsgpack::fill)?),
        ("redis", build(&|library| redis::fill(library, state))?),
        ("struct", build(&structs::fill)?),
    ])?;
    let for_sandbox = build(&|library| {
        strings::fill(library)?;
        random::fill(library, state)?;
        fill_guards(library, state.clone())
    })?;
    Ok((for_sandbox, libraries))
}

fn fill_guards(library: &Library<'_>, state: Rc<RunState>) -> Result<()> {
    library.define("check", |frame| frame.meter.check(frame.lua))?;
    library.define("check_moves", |frame| {
        if frame.number(1)? as usize > frame.meter.memory_bytes() / SLOT_BYTES {
            return Err(mlua::Error::runtime("too many items to move"));
        }
        frame.meter.check(frame.lua)
    })?;
    library.define("caught", |frame| caught(frame.lua, frame.get(1).clone()))?;
    library.define("note_failure", move |frame| -> Result<Value> {
        state.failed_line.set(script_line(frame.lua));
        caught(frame.lua, frame.get(1).clone())
    })
}
