use std::ffi::OsString;
use std::io::{self, Write};

use ringcache_client::{Client, Value};
use serde::{Serialize, Serializer};

use crate::context::Context;
use crate::error::{Result, check};
use crate::output::{self, Data, Report, escape};

/// Run any command, as in redis-cli
#[derive(Debug, clap::Args)]
pub(crate) struct Exec {
    /// The command and its arguments. Global options at the end are not sent, unless the command follows --
    #[arg(required = true, value_name = "ARGS", trailing_var_arg = true)]
    pub(crate) words: Vec<OsString>,
}

#[derive(Serialize)]
struct Reply<'a> {
    result: Json<'a>,
}

#[derive(Serialize)]
struct Lines<'a>(Reply<'a>);

impl Exec {
    pub(crate) async fn run(self, context: &Context) -> Result<()> {
        let words: Vec<&[u8]> = self.words.iter().map(|word| word.as_encoded_bytes()).collect();
        let value = execute(context, &context.client().await?, &words).await?;
        context.print(&Reply { result: Json(&value) })?;
        check(value != Value::Null, || "the reply is null".into())
    }
}

/// Each reply takes whole lines, null included.
pub(crate) async fn run_in_shell(context: &Context, cache: &Client, words: &[&[u8]]) -> Result<()> {
    let value = execute(context, cache, words).await?;
    output::print_item(&Lines(Reply { result: Json(&value) }), context.json).map(drop)
}

async fn execute(context: &Context, cache: &Client, words: &[&[u8]]) -> Result<Value> {
    match &words[0].to_ascii_lowercase()[..] {
        b"flushall" => context.confirm("Delete every key of every database, on every node?")?,
        b"flushdb" => context.confirm(&format!("Delete every key of database {}, on every node?", context.db))?,
        _ => {}
    }
    Ok(cache.execute(words).await?)
}

impl Report for Lines<'_> {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        lines(self.0.result.0).iter().try_for_each(|line| writeln!(out, "{line}"))
    }
}

impl Report for Reply<'_> {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        match self.result.0 {
            Value::Null => Ok(()),
            value => lines(value).iter().try_for_each(|line| writeln!(out, "{line}")),
        }
    }

    fn write_piped(&self, out: &mut dyn Write) -> io::Result<()> {
        match self.result.0 {
            Value::Data(data) => out.write_all(data),
            Value::Array(items) => items.iter().flat_map(lines).try_for_each(|line| writeln!(out, "{line}")),
            _ => self.write_text(out),
        }
    }
}

/// A value as one or more escaped lines.
fn lines(value: &Value) -> Vec<String> {
    let lines: Vec<String> = match value {
        Value::Null => vec!["(null)".into()],
        Value::Data(data) => vec![escape(data)],
        Value::Integer(integer) => vec![integer.to_string()],
        Value::Double(double) => vec![double.to_string()],
        Value::Boolean(boolean) => vec![boolean.to_string()],
        Value::Error(error) => vec![escape(format!("(error) {error}"))],
        Value::Status(text) | Value::Text(text) | Value::BigNumber(text) => text.lines().map(escape).collect(),
        Value::Array(items) => {
            let width = items.len().to_string().len();
            (1..).zip(items).flat_map(|(number, item)| labelled(format!("{number:>width$}) "), item)).collect()
        }
        Value::Map(pairs) => {
            pairs.iter().flat_map(|(key, value)| labelled(lines(key).join(" ") + ": ", value)).collect()
        }
        other => vec![escape(format!("{other:?}"))],
    };
    if lines.is_empty() { vec!["(empty)".into()] } else { lines }
}

fn labelled(label: String, value: &Value) -> impl Iterator<Item = String> {
    let indent = " ".repeat(label.chars().count());
    [label].into_iter().chain(std::iter::repeat(indent)).zip(lines(value)).map(|(margin, line)| margin + &line)
}

struct Json<'a>(&'a Value);

impl Serialize for Json<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Null => serializer.serialize_none(),
            Value::Data(data) => Data(data).serialize(serializer),
            Value::Integer(integer) => serializer.serialize_i64(*integer),
            Value::Double(double) if double.is_finite() => serializer.serialize_f64(*double),
            // JSON has no infinity, and `null` would lose its sign.
            Value::Double(double) => serializer.collect_str(double),
            Value::Boolean(boolean) => serializer.serialize_bool(*boolean),
            Value::Error(error) => serializer.collect_map([("error", error.to_string())]),
            Value::Status(text) | Value::Text(text) | Value::BigNumber(text) => serializer.serialize_str(text),
            Value::Array(items) => serializer.collect_seq(items.iter().map(Json)),
            // Pairs, since the keys of a JSON object must be text.
            Value::Map(pairs) => serializer.collect_seq(pairs.iter().map(|(key, value)| [Json(key), Json(value)])),
            other => serializer.collect_str(&format_args!("{other:?}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn nested() -> Value {
        let keys = Value::Array(vec![Value::Data("a\nb".into()), Value::Null]);
        let map = Value::Map(vec![(Value::Data(b"\xff"[..].into()), Value::Array(vec![]))]);
        Value::Array(vec![Value::Integer(-1), keys, map])
    }

    #[test]
    fn nested_values_are_indented_under_their_labels() {
        assert_eq!(lines(&nested()), ["1) -1", r"2) 1) a\nb", "   2) (null)", r"3) \xff: (empty)"]);
    }

    #[test]
    fn numbers_booleans_and_inner_errors_have_both_forms() {
        let error = Value::Error(ringcache_client::Error::Rejected("ERR no".into()));
        let (infinity, big) = (Value::Double(f64::NEG_INFINITY), Value::BigNumber("12".into()));
        let value = Value::Array(vec![Value::Double(1.5), infinity, big, Value::Boolean(true), error]);
        assert_eq!(lines(&value), ["1) 1.5", "2) -inf", "3) 12", "4) true", "5) (error) ERR no"]);
        assert_eq!(json!(Json(&value)), json!([1.5, "-inf", "12", true, {"error": "ERR no"}]));
    }

    #[test]
    fn json_loses_no_byte() {
        assert_eq!(json!(Json(&nested())), json!([-1, ["a\nb", null], [[{"base64": "/w=="}, []]]]));
    }
}
