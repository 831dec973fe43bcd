//! The output of Redis's `MONITOR`: `1700000000.123456 [0 127.0.0.1:50000] "GET" "key"`.

use super::{Request, quote};

/// Commands that read the value of their first key.
const READS: &str = "GET GETEX GETDEL GETRANGE GETPTTL HGET HMGET HGETALL HGETEX HVALS HKEYS LRANGE LINDEX SMEMBERS \
    SISMEMBER SMISMEMBER ZRANGE ZREVRANGE ZRANGEBYSCORE ZREVRANGEBYSCORE ZSCORE ZMSCORE JSON.GET";

pub(super) fn is_line(line: &[u8]) -> bool {
    head(line).is_some()
}

/// The keys that a line reads, or writes as strings.
pub(super) fn read(line: &[u8]) -> Result<Vec<Request>, String> {
    if matches!(line.trim_ascii(), b"OK" | b"+OK") {
        return Ok(Vec::new());
    }
    let parsed = head(line).and_then(|(db, rest)| Some((db, words(rest)?)));
    let (db, words) = parsed.ok_or_else(|| format!("{} is not a whole line of MONITOR's output", quote(line)))?;
    let request = |key: &[u8], value: Option<&Vec<u8>>| {
        let key = if db == "0" { key.into() } else { [b"db", db.as_bytes(), b":", key].concat() };
        Request { key, size: value.map(Vec::len), is_read: value.is_none() }
    };
    Ok(match (&*String::from_utf8_lossy(&words[0]).to_uppercase(), &words[1..]) {
        ("MGET", keys) => keys.iter().map(|key| request(key, None)).collect(),
        ("MSET" | "MSETNX", pairs) => {
            pairs.as_chunks().0.iter().map(|[key, value]| request(key, Some(value))).collect()
        }
        ("SET" | "SETNX", [key, value, ..]) | ("SETEX" | "PSETEX", [key, _, value]) => vec![request(key, Some(value))],
        (name, [key, ..]) if READS.split_whitespace().any(|read| read == name) => vec![request(key, None)],
        _ => Vec::new(),
    })
}

/// The database, and the quoted words.
fn head(line: &[u8]) -> Option<(&str, &[u8])> {
    let (head, words) = line.split_at(line.iter().position(|&byte| byte == b'"')?);
    let (time, client) = str::from_utf8(head).ok()?.trim().trim_start_matches('+').split_once(" [")?;
    let (db, _) = client.strip_suffix(']')?.split_once(' ')?;
    (time.parse::<f64>().is_ok() && db.parse::<u32>().is_ok()).then_some((db, words))
}

/// At least one.
fn words(text: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut bytes = text.to_vec();
    let words = ringcache_proto::text::split_words(&mut bytes, 0..text.len())?;
    Some(words.into_iter().map(|word| bytes[word].to_vec()).collect())
}
