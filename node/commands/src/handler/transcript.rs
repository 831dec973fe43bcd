//! A command's words, as `MONITOR` and `SLOWLOG` show them: cut short, and without passwords.

use std::borrow::Cow;
use std::fmt::Write;
use std::time::{SystemTime, UNIX_EPOCH};

use ringcache_access::Need;
use ringcache_net::Client;

use super::{Flags, Parts, Spec};

const MAX_WORDS: usize = 1024;
const MAX_WORD_BYTES: usize = 16 << 10;
/// No word is begun once a line is this long.
const MAX_LINE_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub(crate) enum Sender<'a> {
    /// The client is `None` for a command that has waited, or that is a part of another command.
    Client(Option<&'a Client>),
    Script,
}

impl Parts {
    /// Tells the `MONITOR` clients that a command is about to run on this node.
    #[inline]
    pub(crate) fn show_to_monitors(&self, db: u8, sender: Sender<'_>, spec: &Spec, args: &[impl AsRef<[u8]>]) {
        if self.hub.wants_commands() && !spec.flags.intersects(Flags::INTERNAL) && spec.need != Need::Admin {
            self.hub.publish_command(self.node.name.as_bytes(), line(db, sender, spec, args).as_bytes());
        }
    }
}

#[cold]
fn line(db: u8, sender: Sender<'_>, spec: &Spec, args: &[impl AsRef<[u8]>]) -> String {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let sender = match sender {
        Sender::Client(client) => client.map_or("routed".into(), |client| client.address.to_string()),
        Sender::Script => "lua".into(),
    };
    let mut line = format!("{}.{:06} [{db} {sender}]", now.as_secs(), now.subsec_micros());
    for word in abridge(spec, args, MAX_WORDS, MAX_WORD_BYTES) {
        if line.len() > MAX_LINE_BYTES {
            return line + r#" "... (more arguments)""#;
        }
        let _ = write!(line, " \"{}\"", word.escape_ascii().to_string().replace(r"\'", "'"));
    }
    line
}

/// Shortens a command's words and hides its passwords. The omissions are marked in Redis's exact wording, because tools
/// look for it.
pub(crate) fn abridge<'a>(
    spec: &Spec,
    args: &'a [impl AsRef<[u8]>],
    max_words: usize,
    max_bytes: usize,
) -> impl Iterator<Item = Cow<'a, [u8]>> {
    let is_secret = spec.need == Need::Nothing;
    let shown = if args.len() > max_words { max_words - 1 } else { args.len() };
    let words = args[..shown].iter().enumerate().map(move |(index, arg)| match arg.as_ref() {
        _ if is_secret && index > 0 => Cow::from(&b"(redacted)"[..]),
        arg if arg.len() > max_bytes => {
            [&arg[..max_bytes], format!("... ({} more bytes)", arg.len() - max_bytes).as_bytes()].concat().into()
        }
        arg => arg.into(),
    });
    words
        .chain((shown < args.len()).then(|| format!("... ({} more arguments)", args.len() - shown).into_bytes().into()))
}
