//! Defines the `cjson` library and its settings.

mod decode;
mod encode;

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::rc::Rc;

use mlua::{IntoLuaMulti, Result, Value};
use ringcache_base::excerpt;

use super::MAX_DEPTH;
use crate::frame::{Frame, Library};

const ANY_COUNT: RangeInclusive<usize> = 0..=i32::MAX as usize;
const ANY_DEPTH: RangeInclusive<usize> = 1..=i32::MAX as usize;
const TWO_WAYS: &[Switch] = &[Switch::Off, Switch::On];
/// Pairs each letter that may follow a backslash with the byte that it stands for.
const ESCAPES: [(u8, u8); 8] =
    [(b'"', b'"'), (b'\\', b'\\'), (b'/', b'/'), (b'b', 8), (b't', 9), (b'n', 10), (b'f', 12), (b'r', 13)];

#[derive(Clone, Copy, PartialEq)]
enum Switch {
    Off,
    On,
    Null,
}

#[derive(Clone, Copy)]
pub(super) struct Settings {
    /// An array is too sparse if its highest index is over `sparse_safe`, and over `sparse_ratio` times its items.
    sparse_as_object: Switch,
    sparse_ratio: usize,
    sparse_safe: usize,
    encode_depth: usize,
    decode_depth: usize,
    precision: usize,
    keeps_buffer: Switch,
    encodes_invalid_numbers: Switch,
    decodes_invalid_numbers: Switch,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            sparse_as_object: Switch::Off,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_depth: MAX_DEPTH,
            decode_depth: MAX_DEPTH,
            precision: 14,
            keeps_buffer: Switch::On,
            encodes_invalid_numbers: Switch::Off,
            decodes_invalid_numbers: Switch::On,
        }
    }
}

pub(super) fn fill(library: &Library<'_>, settings: &Rc<Cell<Settings>>) -> Result<()> {
    library.table.raw_set("_NAME", "cjson")?;
    library.table.raw_set("_VERSION", "2.1.0")?;
    library.table.raw_set("null", Value::NULL)?;
    library.define("new", |frame| {
        let library = Library::new(frame.lua, frame.meter)?;
        fill(&library, &Rc::default()).map(|()| library.table)
    })?;

    let json = Json { library, settings };
    json.define("encode", |frame, settings| encode::encode(only_argument(frame)?, settings))?;
    json.define("decode", |frame, settings| decode::decode(only_argument(frame)?, settings))?;
    json.setting("encode_max_depth", 1, |frame, settings| count(frame, 1, &mut settings.encode_depth, ANY_DEPTH))?;
    json.setting("decode_max_depth", 1, |frame, settings| count(frame, 1, &mut settings.decode_depth, ANY_DEPTH))?;
    json.setting("encode_number_precision", 1, |frame, settings| count(frame, 1, &mut settings.precision, 1..=14))?;
    json.setting("encode_keep_buffer", 1, |frame, settings| switch(frame, &mut settings.keeps_buffer, TWO_WAYS))?;
    json.setting("encode_invalid_numbers", 1, |frame, settings| {
        switch(frame, &mut settings.encodes_invalid_numbers, &[Switch::Off, Switch::On, Switch::Null])
    })?;
    json.setting("decode_invalid_numbers", 1, |frame, settings| {
        switch(frame, &mut settings.decodes_invalid_numbers, TWO_WAYS)
    })?;
    json.setting("encode_sparse_array", 3, |frame, settings| {
        Ok((
            switch(frame, &mut settings.sparse_as_object, TWO_WAYS)?,
            count(frame, 2, &mut settings.sparse_ratio, ANY_COUNT)?,
            count(frame, 3, &mut settings.sparse_safe, ANY_COUNT)?,
        ))
    })
}

/// Builds a library whose functions share settings.
struct Json<'a> {
    library: &'a Library<'a>,
    settings: &'a Rc<Cell<Settings>>,
}

impl Json<'_> {
    fn define<R: IntoLuaMulti>(
        &self,
        name: &str,
        function: impl Fn(&Frame<'_>, &mut Settings) -> Result<R> + 'static,
    ) -> Result<()> {
        let shared = self.settings.clone();
        self.library.define(name, move |frame| {
            let mut settings = shared.get();
            function(frame, &mut settings).inspect(|_| shared.set(settings))
        })
    }

    /// Defines a function that changes the settings that it has arguments for, and returns them all.
    fn setting<R: IntoLuaMulti + 'static>(
        &self,
        name: &str,
        most_args: usize,
        function: fn(&Frame<'_>, &mut Settings) -> Result<R>,
    ) -> Result<()> {
        self.define(name, move |frame, settings| {
            if frame.args.len() > most_args {
                return Err(frame.bad_argument(most_args + 1, "found too many arguments"));
            }
            function(frame, settings)
        })
    }
}

fn only_argument<'a, 'b>(frame: &'a Frame<'b>) -> Result<&'a Frame<'b>> {
    if frame.args.len() == 1 { Ok(frame) } else { Err(frame.bad_argument(1, "expected 1 argument")) }
}

fn count(frame: &Frame<'_>, position: usize, setting: &mut usize, range: RangeInclusive<usize>) -> Result<usize> {
    *setting = frame.integer_or(position, *setting as i64)? as usize;
    if !range.contains(setting) {
        let (least, most) = range.into_inner();
        return Err(frame.bad_argument(1, format_args!("expected integer between {least} and {most}")));
    }
    Ok(*setting)
}

fn switch(frame: &Frame<'_>, setting: &mut Switch, ways: &[Switch]) -> Result<Value> {
    *setting = match frame.get(1) {
        Value::Nil => *setting,
        Value::Boolean(is_on) => ways[usize::from(*is_on)],
        _ => {
            let word = frame.bytes(1)?;
            let named = ways.iter().zip(["off", "on", "null"]).find(|(_, name)| name.as_bytes() == &*word);
            let invalid = || frame.bad_argument(1, format_args!("invalid option '{}'", excerpt(&word, 128)));
            *named.ok_or_else(invalid)?.0
        }
    };
    if *setting == Switch::Null { frame.string(b"null") } else { Ok(Value::Boolean(*setting == Switch::On)) }
}
