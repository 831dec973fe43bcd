//! Limits a running script's time and memory.
//!
//! Lua code is interrupted by a hook. Library functions count their own work, since no hook reaches into them.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use mlua::{HookTriggers, Lua, VmState};
use ringcache_base::Error;

/// At most this many instructions run between two checks of the clock. That number of instructions is called the
/// stride.
const LONGEST_STRIDE: usize = 200;
/// One instruction may read all of the interpreter's memory. So the stride shortens as memory grows, until one stride
/// can read no more than this.
const STRIDE_BYTES: usize = 256 << 20;
/// A library function checks the clock after this many steps. A step is about one value, or one byte searched.
const STRIDE_STEPS: usize = 4096;
/// An item of a Lua array takes this many bytes.
pub(crate) const SLOT_BYTES: usize = 16;

#[derive(Clone, Copy, Default)]
pub struct Limits {
    pub time: Duration,
    pub memory_bytes: usize,
    /// The script's result may be nested at most this deep.
    pub nesting: usize,
}

impl Limits {
    pub fn new(time: Duration, max_memory: usize, threads: usize) -> Self {
        Self {
            time,
            memory_bytes: (max_memory / 4 / threads).clamp(4 << 20, 128 << 20),
            nesting: ringcache_base::limits::Limits::DEFAULT.nesting,
        }
    }
}

pub(crate) struct Meter {
    limits: Cell<Limits>,
    started: Cell<Instant>,
    steps: Cell<usize>,
    has_short_stride: Cell<bool>,
    is_stopped: Cell<bool>,
}

impl Meter {
    pub(crate) fn limits(&self) -> Limits {
        self.limits.get()
    }

    pub(crate) fn new() -> Rc<Self> {
        Rc::new(Self {
            limits: Cell::default(),
            started: Cell::new(Instant::now()),
            steps: Cell::new(0),
            // Starting as true makes the first call of `start` install the hook.
            has_short_stride: Cell::new(true),
            is_stopped: Cell::new(false),
        })
    }

    pub(crate) fn start(self: &Rc<Self>, lua: &Lua, limits: Limits) -> mlua::Result<()> {
        self.limits.set(limits);
        self.started.set(Instant::now());
        self.is_stopped.set(false);
        lua.set_memory_limit(limits.memory_bytes)?;
        if self.has_short_stride.take() { self.set_stride(lua, LONGEST_STRIDE) } else { Ok(()) }
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.is_stopped.get()
    }

    pub(crate) fn out_of_time(&self) -> Error {
        let time = humantime::format_duration(self.limits.get().time);
        Error::rejected(format!("ERR Script ran for longer than the script-timeout of {time} (any writes remain)"))
    }

    /// Fails if the time is up. From then on every instruction fails, so that catching the error gains nothing.
    pub(crate) fn check(self: &Rc<Self>, lua: &Lua) -> mlua::Result<()> {
        self.steps.set(0);
        self.is_stopped.set(self.started.get().elapsed() > self.limits.get().time);
        let stride = if self.is_stopped() { 1 } else { (STRIDE_BYTES / lua.used_memory()).clamp(1, LONGEST_STRIDE) };
        // Each coroutine has its own stride, so once any stride has been shortened, every check sets it again.
        if stride < LONGEST_STRIDE || self.has_short_stride.get() {
            self.has_short_stride.set(true);
            self.set_stride(lua, stride)?;
        }
        if self.is_stopped() { Err(mlua::Error::runtime("the script was stopped")) } else { Ok(()) }
    }

    /// Counts work that is about to be done, or bytes that are about to be allocated.
    #[inline]
    pub(crate) fn spend(self: &Rc<Self>, lua: &Lua, steps: usize) -> mlua::Result<()> {
        self.steps.set(self.steps.get() + steps);
        if self.steps.get() < STRIDE_STEPS {
            return Ok(());
        }
        self.check(lua)
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.limits.get().memory_bytes
    }

    fn set_stride(self: &Rc<Self>, lua: &Lua, instructions: usize) -> mlua::Result<()> {
        let meter = self.clone();
        let triggers = HookTriggers::new().every_nth_instruction(instructions as u32);
        lua.set_global_hook(triggers, move |lua, _| meter.check(lua).map(|()| VmState::Continue))
    }
}
