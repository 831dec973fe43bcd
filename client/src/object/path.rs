//! Where a part lies in an object, which is also the name of its field in the hash.
//!
//! Steps are joined by dots, and an index is its digits. In a name, a backslash goes before each dot and backslash, and
//! before the whole name if that is all digits. The empty name is `\e`, since the empty path is the root. No name is
//! spelled `\ttl`, which the scripts use.

const EMPTY_NAME: &str = r"\e";
/// Bounds the recursion over an object, whoever wrote it.
pub(super) const MAX_DEPTH: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Step {
    Index(u64),
    Name(String),
}

#[derive(Clone, Debug, Default)]
pub(super) struct Path {
    pub(super) text: String,
    pub(super) depth: usize,
}

impl Path {
    pub(super) fn join(&self, step: &Step) -> Self {
        let step: String = match step {
            Step::Index(index) => index.to_string(),
            Step::Name(name) if name.is_empty() => EMPTY_NAME.into(),
            Step::Name(name) if is_digits(name) => format!(r"\{name}"),
            Step::Name(name) => name.replace('\\', r"\\").replace('.', r"\."),
        };
        Self { text: if self.depth == 0 { step } else { format!("{}.{step}", self.text) }, depth: self.depth + 1 }
    }
}

/// The steps of a path. Any text is one, so that a hash from another writer can be read too.
pub(super) fn steps(path: &str) -> impl Iterator<Item = Step> {
    let mut is_escaped = false;
    let is_separator = move |character: char| {
        let was_escaped = is_escaped;
        is_escaped = !was_escaped && character == '\\';
        !was_escaped && character == '.'
    };
    path.split(is_separator).filter(move |_| !path.is_empty()).map(step)
}

fn step(text: &str) -> Step {
    match text.parse::<u64>() {
        Ok(index) if index.to_string() == text => Step::Index(index),
        _ if text == EMPTY_NAME => Step::Name(String::new()),
        _ => {
            let mut characters = text.chars();
            let next = || {
                characters.next().map(|first| if first == '\\' { characters.next().unwrap_or(first) } else { first })
            };
            Step::Name(std::iter::from_fn(next).collect())
        }
    }
}

fn is_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}
