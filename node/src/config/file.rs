//! The TOML file. Its keys are the flags' names, and its values become their defaults.

use std::io::Read;
use std::path::Path;

use clap::Command;
use encoding_rs_io::DecodeReaderBytesBuilder;
use toml::{Table, Value};

const MAX_FILE_BYTES: u64 = 1 << 20;

pub(super) fn apply(mut command: Command, path: &Path) -> Result<Command, String> {
    let failed = |reason: String| format!("{}: {reason}", path.display());
    for (key, value) in read(path).map_err(failed)? {
        let name = key.replace('_', "-");
        let settable = || command.get_arguments().filter(|arg| arg.get_env().is_some() && arg.get_id() != "config");
        let Some(id) = settable().find(|arg| arg.get_long() == Some(&name)).map(|arg| arg.get_id().clone()) else {
            let nearest =
                settable().filter_map(|arg| arg.get_long()).min_by_key(|known| strsim::levenshtein(known, &name));
            return Err(failed(format!("unknown setting {key:?}; the nearest is {:?}", nearest.unwrap_or_default())));
        };
        let text = text_of(&value).ok_or_else(|| failed(format!("{key} must be a string, a number or a list")))?;
        command = command.mut_arg(id, |arg| arg.default_value(text));
    }
    Ok(command)
}

/// Takes UTF-8, or UTF-16 with a byte-order mark.
fn read(path: &Path) -> Result<Table, String> {
    let file = std::fs::File::open(path).map_err(|error| format!("cannot read the --config file: {error}"))?;
    let mut text = String::new();
    let mut decoded = DecodeReaderBytesBuilder::new().strip_bom(true).build(file).take(MAX_FILE_BYTES + 1);
    decoded.read_to_string(&mut text).map_err(|error| format!("cannot read it as UTF-8 or UTF-16: {error}"))?;
    if text.len() as u64 > MAX_FILE_BYTES {
        return Err("a configuration file is at most 1 MiB".into());
    }
    if text.contains('\0') {
        return Err("it looks like UTF-16 without a byte-order mark; save it as UTF-8".into());
    }
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    text.parse().map_err(|error: toml::de::Error| {
        let line =
            error.span().map_or(1, |span| text.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1);
        format!("line {line}: {}", error.message())
    })
}

fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Integer(number) => Some(number.to_string()),
        Value::Float(number) => Some(number.to_string()),
        Value::Array(items) => Some(items.iter().map(text_of).collect::<Option<Vec<String>>>()?.join(",")),
        _ => None,
    }
}
