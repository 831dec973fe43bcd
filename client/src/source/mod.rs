//! A cache in front of a database: read-through, write-through and write-behind.

mod prefetch;
mod reads;
mod write_behind;
mod writes;

use std::fmt::{self, Display};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;

use self::prefetch::Rhythms;
use self::write_behind::Backlog;
pub use self::write_behind::WriteBehind;
pub use self::writes::WriteError;
use crate::{CacheOptions, Client};

const LOADS_IN_FLIGHT: usize = 16;

/// Where values really live, such as a table.
pub trait Source: Send + Sync + 'static {
    /// Its text, after a prefix, is the key in the cache.
    type Key: Display + Clone + Send + Sync + 'static;
    /// What a key has.
    type Value: Serialize + DeserializeOwned + Clone + Send + Sync + 'static;
    /// Why a load or a store failed.
    type Error: Display + Send + 'static;

    /// The key's value, or `None` if there is none.
    fn load(&self, key: &Self::Key) -> impl Future<Output = Result<Option<Self::Value>, Self::Error>> + Send;

    /// Those of the keys that have a value, in any order. By default it calls `load` for sixteen at a time.
    #[expect(clippy::type_complexity, reason = "an alias would hide from implementers what to write")]
    fn load_many(
        &self,
        keys: Vec<Self::Key>,
    ) -> impl Future<Output = Result<Vec<(Self::Key, Self::Value)>, Self::Error>> + Send {
        let loads = stream::iter(keys).map(move |key| async move { Ok(self.load(&key).await?.map(|it| (key, it))) });
        loads.buffer_unordered(LOADS_IN_FLIGHT).try_filter_map(async |found| Ok(found)).try_collect()
    }
}

/// A source that can be written too.
pub trait WritableSource: Source {
    /// Gives each key its value, or with `None` removes it. No key comes twice. After an error, it may be called again
    /// with the same changes.
    fn store(
        &self,
        changes: &[(Self::Key, Option<Self::Value>)],
    ) -> impl Future<Output = Result<(), Self::Error>> + Send;
}

/// A [`Source`] with the cache in front of it. From [`Client::over`]. It is cheap to clone.
///
/// ```
/// # use std::{collections::HashMap, convert::Infallible, sync::Mutex, time::Duration};
/// use ringcache_client::{Source, WritableSource};
///
/// #[derive(Default)]
/// struct Names(Mutex<HashMap<u64, Option<String>>>);
///
/// impl Source for Names {
///     type Key = u64;
///     type Value = String;
///     type Error = Infallible;
///
///     async fn load(&self, id: &u64) -> Result<Option<String>, Infallible> {
///         Ok(self.0.lock().unwrap().get(id).cloned().flatten())
///     }
/// }
///
/// impl WritableSource for Names {
///     async fn store(&self, changes: &[(u64, Option<String>)]) -> Result<(), Infallible> {
///         Ok(self.0.lock().unwrap().extend(changes.iter().cloned()))
///     }
/// }
///
/// # ringcache_testbed::run(async |cache| {
/// let names = cache.over("name:", Names::default(), Duration::from_secs(60));
/// names.put(42, "Ada".into()).await?;
/// assert_eq!(names.get(&42).await?.unwrap(), "Ada");
/// # Ok(()) });
/// ```
pub struct Cached<S: Source> {
    layers: Arc<Layers<S>>,
    rhythms: Option<Arc<Rhythms>>,
    backlog: Option<Arc<Backlog<S>>>,
}

/// What background tasks need too.
struct Layers<S> {
    client: Client,
    prefix: Bytes,
    source: S,
    options: CacheOptions,
}

impl Client {
    /// Puts this cache in front of a source, under keys that start with `prefix`.
    pub fn over<S: Source>(&self, prefix: impl AsRef<[u8]>, source: S, options: impl Into<CacheOptions>) -> Cached<S> {
        let (client, prefix) = (self.clone(), Bytes::copy_from_slice(prefix.as_ref()));
        let layers = Arc::new(Layers { client, prefix, source, options: options.into() });
        Cached { layers, rhythms: None, backlog: None }
    }
}

impl<S: Source> Cached<S> {
    /// The source itself.
    pub fn source(&self) -> &S {
        &self.layers.source
    }
}

impl<S: Source> Layers<S> {
    fn name(&self, key: &S::Key) -> Bytes {
        [&self.prefix, key.to_string().as_bytes()].concat().into()
    }
}

impl<S: Source> Clone for Cached<S> {
    fn clone(&self) -> Self {
        Self { layers: self.layers.clone(), rhythms: self.rhythms.clone(), backlog: self.backlog.clone() }
    }
}

impl<S: Source> fmt::Debug for Cached<S> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Cached").field("prefix", &self.layers.prefix).finish_non_exhaustive()
    }
}
