//! Serde values, stored as hashes with a field for each leaf.

mod flatten;
mod leaf;
mod path;
#[cfg(test)]
mod tests;
mod tree;

use std::sync::LazyLock;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::flatten::flatten;
use self::leaf::Leaf;
use self::path::{Path, Step, steps};
use self::tree::Tree;
use crate::decode::pairs_in_turn;
use crate::{Client, Error, Expiry, Result, Script, ScriptCall, Ttl};

const REFUSALS: [&str; 2] = ["ERR the path has", "ERR invalid expire time"];
const COMMON: &str = include_str!("lua/common.lua");
static GET: LazyLock<Script> = LazyLock::new(|| Script::read_only([COMMON, include_str!("lua/get.lua")].concat()));
static TTL: LazyLock<Script> = LazyLock::new(|| Script::read_only([COMMON, include_str!("lua/ttl.lua")].concat()));
static CHANGE: LazyLock<Script> =
    LazyLock::new(|| Script::new([COMMON, include_str!("lua/plan.lua"), include_str!("lua/change.lua")].concat()));

/// A serde value under one key, or a part of one. From [`Client::object`]. Every call is atomic.
///
/// ```no_run
/// # use std::time::Duration;
/// # use serde_json::json;
/// # async fn example(cache: ringcache_client::Client) -> Result<(), ringcache_client::Error> {
/// let user = cache.object("user:42");
/// user.set(&json!({"name": "Ada", "address": {"city": "London"}})).await?;
/// user.at("address.city").set("Paris").await?;
/// user.at("address").expire(Duration::from_secs(60)).await?;
/// let city: Option<String> = user.at("address.city").get().await?;
/// # Ok(())
/// # }
/// ```
///
/// It is stored as a hash with a field for each leaf, such as `address.city`, and may be nested 64 deep. Enums take
/// the shape that they have in JSON and, as there, `Some(None)` comes back as `None`.
///
/// # Expiry
///
/// Each path may have a TTL of its own, and the root's is the key's. A part goes when its own TTL or any above it runs
/// out, even if it was written later.
///
/// A map or an array whose last child goes stays, empty. The root does not: the key goes with its last part. An array
/// is read without the items that have gone, but the others keep their indexes in paths.
#[derive(Clone, Debug)]
pub struct Object {
    client: Client,
    key: Bytes,
    path: Path,
}

impl Client {
    /// The object at this key.
    pub fn object(&self, key: impl AsRef<[u8]>) -> Object {
        Object { client: self.clone(), key: Bytes::copy_from_slice(key.as_ref()), path: Path::default() }
    }
}

impl Object {
    /// The part at a dotted path below this one, such as `address.city` or `tags.0`. A step of digits is an index.
    ///
    /// For a name that is not fixed, and so may have dots, backslashes or only digits, use [`field`](Self::field).
    #[must_use]
    pub fn at(&self, path: &str) -> Self {
        self.below(steps(path))
    }

    /// The child of a struct or a map that has exactly this name.
    #[must_use]
    pub fn field(&self, name: impl Into<String>) -> Self {
        self.below([Step::Name(name.into())])
    }

    /// The item of an array that was written at this index.
    #[must_use]
    pub fn index(&self, index: u64) -> Self {
        self.below([Step::Index(index)])
    }

    /// The part's value, or `None` if it does not exist.
    pub async fn get<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        let fields: Vec<(Bytes, Bytes)> = match self.path.depth {
            0 => self.client.hash(&self.key).entries().await?,
            _ => pairs_in_turn(self.script(&GET).send().await?)?,
        };
        let value = Tree::assemble(self.path.depth, fields).and_then(|tree| tree.map(T::deserialize).transpose());
        value.map_err(|error| Error::Encoding(format!("cannot read the object: {error}")))
    }

    /// Replaces the part, and removes the TTLs at and below it.
    ///
    /// Containers above it are made as needed, in place of any scalar. An index into a map, or a name in an array, is
    /// refused.
    pub async fn set(&self, value: &(impl Serialize + ?Sized)) -> Result<()> {
        self.set_ex(value, Expiry::Never).await
    }

    /// As [`set`](Self::set), and gives the part an expiry.
    pub async fn set_ex(&self, value: &(impl Serialize + ?Sized), expiry: impl Into<Expiry>) -> Result<()> {
        let leaves = flatten(self.path.clone(), value);
        let leaves = leaves.map_err(|error| Error::Encoding(format!("cannot store the value: {error}")))?;
        self.change("set", expiry.into(), leaves).await.map(drop)
    }

    /// Removes the part, and returns whether it existed.
    pub async fn remove(&self) -> Result<bool> {
        match self.path.depth {
            0 => self.client.del(&self.key).await,
            _ => self.change("remove", Expiry::Never, Vec::new()).await,
        }
    }

    /// Gives the part an expiry, and returns whether it exists. [`Expiry::Never`] acts as [`persist`](Self::persist).
    pub async fn expire(&self, expiry: impl Into<Expiry>) -> Result<bool> {
        match self.path.depth {
            0 => self.client.expire(&self.key, expiry).await,
            _ => self.change("expire", expiry.into(), Vec::new()).await,
        }
    }

    /// Removes the part's own expiry, and returns whether it had one. Those above and below it stay.
    pub async fn persist(&self) -> Result<bool> {
        self.expire(Expiry::Never).await
    }

    /// How long the part has left, by its own TTL or one above it, or `None` if it does not exist.
    pub async fn ttl(&self) -> Result<Option<Ttl>> {
        match self.path.depth {
            0 => self.client.ttl(&self.key).await,
            _ => self.script(&TTL).send().await?.decode(),
        }
    }

    fn below(&self, steps: impl IntoIterator<Item = Step>) -> Self {
        let path = steps.into_iter().fold(self.path.clone(), |path, step| path.join(&step));
        Self { client: self.client.clone(), key: self.key.clone(), path }
    }

    fn script<'a>(&'a self, script: &'a Script) -> ScriptCall<'a> {
        self.client.script(script).key(&self.key).arg(&self.path.text)
    }

    async fn change(&self, action: &str, expiry: Expiry, leaves: Vec<(Path, Leaf)>) -> Result<bool> {
        let (when, ms) = expiry.spelled("PX", "PXAT").unwrap_or(("NEVER", 0));
        let fields = leaves.into_iter().flat_map(|(path, leaf)| [path.text.into_bytes(), leaf.encode()]);
        match self.script(&CHANGE).args([action, when, &ms.to_string()]).args(fields).send().await {
            // Anything but the script's own refusals may have stopped it among its writes.
            Err(Error::Rejected(message)) if !REFUSALS.iter().any(|start| message.starts_with(start)) => {
                Err(Error::Script(message))
            }
            reply => reply?.decode(),
        }
    }
}
