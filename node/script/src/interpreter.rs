//! Keeps a Lua state for each thread. The state is made on first use, and holds the scripts that it has compiled.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use hashbrown::HashMap;
use mlua::state::{GcIncParams, GcMode};
use mlua::{Function, Lua, LuaOptions, MultiValue, RegistryKey, StdLib, Table, Value};
use ringcache_base::{Error, Result};
use ringcache_proto::v1;

use crate::failure::{self, SANDBOX_CHUNK, SCRIPT_CHUNK};
use crate::frame::Frame;
use crate::from_lua::{Conversion, Tags};
use crate::library::{self, Caller, RunState};
use crate::meter::{Limits, Meter};
use crate::{CommandNames, Host, Script, Sha};

/// An interpreter keeps at most this much between scripts, not counting garbage. Most of it is compiled code.
const MAX_KEPT_BYTES: usize = 4 << 20;

thread_local! {
    static INTERPRETER: Cell<Option<Box<Interpreter>>> = const { Cell::new(None) };
}

pub struct Invocation<'a> {
    pub script: &'a Script,
    pub keys: &'a [&'a [u8]],
    pub args: &'a [&'a [u8]],
    /// The script was invoked by `EVAL_RO` or `EVALSHA_RO`.
    pub is_read_only: bool,
    pub commands: &'static dyn CommandNames,
}

/// Checks that a script is Lua.
pub fn compile(script: &Script, limits: Limits) -> Result {
    with_interpreter(limits, |interpreter| interpreter.compile(script))
}

pub fn run(invocation: &Invocation<'_>, limits: Limits, host: &mut dyn Host) -> Result<v1::Value> {
    with_interpreter(limits, |interpreter| {
        interpreter.compile(invocation.script)?;
        interpreter.run(invocation, host)
    })
}

fn with_interpreter<T>(limits: Limits, work: impl FnOnce(&mut Interpreter) -> Result<T>) -> Result<T> {
    let broken = |error: mlua::Error| Error::rejected(format!("ERR Lua could not be started: {error}"));
    let mut interpreter = INTERPRETER.take().map_or_else(|| Interpreter::new().map(Box::new), Ok).map_err(broken)?;
    interpreter.meter.start(&interpreter.lua, limits).map_err(broken)?;
    let result = work(&mut interpreter);
    if interpreter.collect_and_check_size() {
        INTERPRETER.set(Some(interpreter));
    }
    result
}

struct Interpreter {
    lua: Lua,
    meter: Rc<Meter>,
    state: Rc<RunState>,
    tags: Tags,
    /// `compile` and `run` are the entry points of `sandbox.lua`.
    compile: Function,
    run: Function,
    compiled: HashMap<Sha, RegistryKey>,
    /// This much memory was in use after the last collection between scripts.
    kept_bytes: usize,
}

impl Interpreter {
    fn new() -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        // The collector runs only whole collections. Incremental steps fall behind a script that makes long strings,
        // and Lua 5.1 does not collect when an allocation fails.
        lua.gc_set_mode(GcMode::Incremental(GcIncParams::default().step_multiplier(0)));
        let (meter, state) = (Meter::new(), Rc::default());
        let libraries = library::open(&lua, &meter, &state)?;
        let (compile, run) = lua.load(include_str!("sandbox.lua")).set_name(SANDBOX_CHUNK).call(libraries)?;
        let (tags, kept_bytes) = (Tags::new(&lua)?, lua.used_memory());
        Ok(Self { lua, meter, state, tags, compile, run, compiled: HashMap::new(), kept_bytes })
    }

    fn compile(&mut self, script: &Script) -> Result {
        if self.compiled.contains_key(&script.sha) {
            return Ok(());
        }
        let compiled =
            self.lua.create_string(script.code()).and_then(|code| match self.compile.call((code, SCRIPT_CHUNK))? {
                (Value::Nil, error) => Ok(Err(error)),
                (function, _) => self.lua.create_registry_value(function).map(Ok),
            });
        let function = self.to_command_result(compiled).map_err(|error| {
            let reason = error.message.trim_start_matches("ERR ");
            Error::rejected(format!("ERR Error compiling script (new function): {reason}"))
        })?;
        self.compiled.insert(script.sha, function);
        Ok(())
    }

    fn run(&self, invocation: &Invocation<'_>, host: &mut dyn Host) -> Result<v1::Value> {
        let lua = &self.lua;
        let meter = &self.meter;
        let script = invocation.script;
        let may_write = script.may_write(invocation.is_read_only)?;
        let caller = RefCell::new(Caller { host, may_write, state: &self.state });
        self.state.reset();
        self.state.commands.set(Some(invocation.commands));
        let outcome = lua.scope(|scope| {
            let frame = Frame::new(lua, meter, MultiValue::new());
            let call = scope.create_function(|lua, args| caller.borrow_mut().call(&Frame::new(lua, meter, args)))?;
            let pcall = scope.create_function(|lua, args| caller.borrow_mut().pcall(&Frame::new(lua, meter, args)))?;
            let keys = strings(&frame, invocation.keys)?;
            let args = strings(&frame, invocation.args)?;
            match self.run.call((&self.compiled[&script.sha], keys, args, call, pcall))? {
                (true, result) => self.reply(&result).map(Ok),
                (false, thrown) => Ok(Err(thrown)),
            }
        });
        self.to_command_result(outcome).map_err(|Error { message, .. }| {
            let place = self.state.failed_line.get().map(|line| format!(", on {SCRIPT_CHUNK}:{line}"));
            Error::rejected(format!("{message} script: {}{}.", script.sha, place.unwrap_or_default()))
        })
    }

    fn reply(&self, result: &Value) -> mlua::Result<v1::Value> {
        let frame = &Frame::new(&self.lua, &self.meter, MultiValue::new());
        let protocol = self.state.protocol.get();
        let room_bytes = self.meter.memory_bytes();
        Conversion { frame, tags: &self.tags, protocol, room_bytes }.value(result, 0)
    }

    /// Turns a run's outcome into a command's result. If the time limit stopped the script, that error wins, even if
    /// the script caught it.
    fn to_command_result<T>(&self, outcome: mlua::Result<Result<T, Value>>) -> Result<T> {
        if self.meter.is_stopped() {
            return Err(self.meter.out_of_time());
        }
        let outcome = outcome.unwrap_or_else(|error| Err(Value::Error(Box::new(error))));
        outcome.map_err(|thrown| failure::uncaught(&thrown, self.meter.memory_bytes()))
    }

    /// Frees what a large script left, and tells whether the interpreter is small enough to keep.
    fn collect_and_check_size(&mut self) -> bool {
        if self.lua.used_memory() <= 2 * self.kept_bytes + (256 << 10) {
            return true;
        }
        let is_sound = self.lua.gc_collect().is_ok();
        self.kept_bytes = self.lua.used_memory();
        is_sound && self.kept_bytes <= MAX_KEPT_BYTES.min(self.meter.memory_bytes() / 4)
    }
}

fn strings(frame: &Frame<'_>, strings: &[&[u8]]) -> mlua::Result<Table> {
    let table = frame.array(strings.len())?;
    (1..).zip(strings).try_for_each(|(index, string)| table.raw_set(index, frame.string(string)?))?;
    Ok(table)
}
