//! Reads the TOML configuration file. Its keys are the flags' names, and its values become the flags' defaults.

use std::path::Path;

use clap::Command;
use ringcache_base::text;
use toml::Value;

pub(super) fn apply(mut command: Command, path: &Path) -> Result<Command, String> {
    let failed = |reason: String| format!("--config {}: {reason}", path.display());
    for (key, value) in text::read(path).and_then(|text| text::toml(&text)).map_err(failed)? {
        let name = key.replace('_', "-");
        let settable = || command.get_arguments().filter(|arg| arg.get_env().is_some() && arg.get_id() != "config");
        let Some(id) = settable().find(|arg| arg.get_long() == Some(&name)).map(|arg| arg.get_id().clone()) else {
            return Err(failed(text::unknown_setting(&key, settable().filter_map(|arg| arg.get_long()))));
        };
        let text = text_of(&value)
            .ok_or_else(|| failed(format!("{key} must be a string, a number, true, false or a list")))?;
        command = command.mut_arg(id, |arg| arg.default_value(text));
    }
    Ok(command)
}

fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Integer(number) => Some(number.to_string()),
        Value::Boolean(is_on) => Some(is_on.to_string()),
        Value::Float(number) => Some(number.to_string()),
        Value::Array(items) => Some(items.iter().map(text_of).collect::<Option<Vec<String>>>()?.join(",")),
        _ => None,
    }
}
