//! Parses the users file, which has a TOML table for each user.

use ringcache_base::text;
use toml::Value;
use xxhash_rust::xxh3::xxh3_64;

use crate::password::{self, Password};

pub(crate) const DEFAULT: &str = "default";
const FIELDS: [&str; 4] = ["password", "read", "write", "admin"];
const MAX_NAME_BYTES: usize = 64;

/// Identifies a user in a forwarded command. Zero means a caller who needs no further checks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct UserId(pub u64);

pub struct User {
    pub name: String,
    pub(crate) id: UserId,
    pub(crate) passwords: Vec<Password>,
    pub(crate) rights: Rights,
}

impl UserId {
    pub(crate) fn of(name: &[u8]) -> Self {
        Self(xxh3_64(name).max(1))
    }
}

impl User {
    pub(crate) fn has_password(&self, given: &[u8]) -> bool {
        self.passwords.iter().any(|password| password.matches(given) == Some(true))
    }

    pub fn has_rights_of(&self, other: &Self) -> bool {
        self.id == other.id && self.rights == other.rights
    }

    /// Makes the user `default` from a password file. That user is an admin.
    pub(crate) fn with_passwords(text: &str) -> Result<Self, String> {
        let passwords = password::lines(text)?.into_iter().map(Password::plain).collect();
        let rights = Rights { is_admin: true, ..Rights::default() };
        Ok(Self { name: DEFAULT.into(), id: UserId::of(DEFAULT.as_bytes()), passwords, rights })
    }
}

/// Parses a users file. No error quotes a value, since the value may be a password.
pub fn parse(text: &str) -> Result<Vec<User>, String> {
    let user =
        |(name, fields): (String, Value)| parse_user(&name, &fields).map_err(|why| format!("the user {name:?}: {why}"));
    let users: Vec<User> = text::toml(text)?.into_iter().map(user).collect::<Result<_, _>>()?;
    if users.is_empty() { Err("it has no users".into()) } else { Ok(users) }
}

fn parse_user(name: &str, fields: &Value) -> Result<User, String> {
    if !(1..=MAX_NAME_BYTES).contains(&name.len())
        || name.contains(|c: char| c == ':' || c.is_whitespace() || c.is_control())
    {
        return Err(format!("a name has up to {MAX_NAME_BYTES} bytes, and no colon or space"));
    }
    let fields = fields.as_table().ok_or("expected a table, under a heading such as [app]")?;
    if let Some(unknown) = fields.keys().find(|field| !FIELDS.contains(&field.as_str())) {
        return Err(text::unknown_setting(unknown, FIELDS.into_iter()));
    }
    let strings = |field: &str| -> Result<Vec<String>, String> {
        let items =
            fields.get(field).map_or(&[][..], |value| value.as_array().map_or(std::slice::from_ref(value), |all| all));
        let strings: Option<Vec<String>> = items.iter().map(|item| item.as_str().map(Into::into)).collect();
        strings.ok_or(format!("{field} must be a string or a list of strings"))
    };
    let passwords: Option<Vec<Password>> = strings("password")?.iter().map(|hash| Password::hashed(hash)).collect();
    let passwords =
        passwords.filter(|all| !all.is_empty()).ok_or("password must be a hash from `ringcache hash-password`")?;
    let is_admin = fields.get("admin").map_or(Some(false), Value::as_bool).ok_or("admin must be true or false")?;
    let rights = Rights { read: strings("read")?, write: strings("write")?, is_admin };
    if rights.read.iter().chain(&rights.write).any(|prefix| prefix.ends_with('*')) {
        return Err(r#"rights are prefixes, not patterns: write "user:" for user:*, and "" for every key"#.into());
    }
    Ok(User { name: name.into(), id: UserId::of(name.as_bytes()), passwords, rights })
}

/// Lists the prefixes that a user may read and write, which apply to keys and channels alike. The right to write
/// includes the right to read, since many writes reply with the value.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Rights {
    pub(crate) read: Vec<String>,
    pub(crate) write: Vec<String>,
    pub(crate) is_admin: bool,
}

impl Rights {
    pub(crate) fn allow(&self, name: &[u8], writes: bool) -> bool {
        let mut prefixes = self.write.iter().chain(self.read.iter().filter(|_| !writes));
        self.is_admin || prefixes.any(|prefix| name.starts_with(prefix.as_bytes()))
    }
}
