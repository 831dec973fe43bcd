//! Holds a script's text and SHA-1, and parses its shebang.

use std::fmt;

use bytes::Bytes;
use ringcache_base::{Error, Result, excerpt};

/// Holds the SHA-1 of a script's text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sha([u8; 20]);

impl Sha {
    pub fn of(text: &[u8]) -> Self {
        Self(sha1_smol::Sha1::from(text).digest().bytes())
    }

    /// Reads 40 hexadecimal digits of either case.
    pub fn parse(hex: &[u8]) -> Option<Self> {
        let hex: &[u8; 40] = hex.try_into().ok()?;
        let digit = |index: usize| char::from(hex[index]).to_digit(16);
        let mut bytes = [0; 20];
        for (index, byte) in bytes.iter_mut().enumerate() {
            *byte = (digit(2 * index)? << 4 | digit(2 * index + 1)?) as u8;
        }
        Some(Self(bytes))
    }
}

impl fmt::Display for Sha {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(formatter, "{byte:02x}"))
    }
}

pub struct Script {
    pub sha: Sha,
    pub text: Bytes,
    /// The Lua code starts here. After a shebang that is at the shebang's line break, so that lines keep their numbers.
    code_start: usize,
    has_no_writes_flag: bool,
}

impl Script {
    pub(crate) fn new(text: &[u8]) -> Result<Self> {
        let (mut code_start, mut has_no_writes_flag) = (0, false);
        if text.starts_with(b"#!") {
            let line_break = text.iter().position(|&byte| byte == b'\n');
            code_start = line_break.ok_or(Error::fixed("ERR Invalid script shebang"))?;
            has_no_writes_flag = forbids_writes(&text[..code_start])?;
        }
        Ok(Self { sha: Sha::of(text), text: Bytes::copy_from_slice(text), code_start, has_no_writes_flag })
    }

    pub(crate) fn code(&self) -> &[u8] {
        &self.text[self.code_start..]
    }

    /// Returns whether the script may write. A shebang without `no-writes` declares that the script writes, so the
    /// `_RO` commands refuse it outright.
    pub(crate) fn may_write(&self, is_read_only_command: bool) -> Result<bool> {
        if is_read_only_command && self.code_start > 0 && !self.has_no_writes_flag {
            return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
        }
        Ok(!is_read_only_command && !self.has_no_writes_flag)
    }
}

/// Checks a shebang, and tells whether it has `no-writes`, the only flag with an effect.
fn forbids_writes(shebang: &[u8]) -> Result<bool> {
    let refusal = |reason: &str, word: &[u8]| Error::rejected(format!("ERR {reason}: {}", excerpt(word, 128)));
    let mut words = shebang.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    if let Some(engine) = words.next().filter(|engine| engine != b"#!lua") {
        return Err(refusal("Unexpected engine in script shebang", engine));
    }
    let mut forbids_writes = false;
    for option in words {
        let flags = option.strip_prefix(b"flags=").ok_or_else(|| refusal("Unknown lua shebang option", option))?;
        for flag in flags.split(|&byte| byte == b',').filter(|_| !flags.is_empty()) {
            match flag {
                b"no-writes" => forbids_writes = true,
                b"allow-oom" | b"allow-stale" | b"no-cluster" | b"allow-cross-slot-keys" => {}
                _ => return Err(refusal("Unexpected flag in script shebang", flag)),
            }
        }
    }
    Ok(forbids_writes)
}
