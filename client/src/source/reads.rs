//! Read-through, and warming.

use std::sync::Arc;

use bytes::Bytes;

use super::{Cached, Layers, Source};
use crate::CacheOptions;

const WARM_BATCH: usize = 256;

/// A source's key, and its name in the cache.
#[derive(Clone)]
struct Named<K>(K, Bytes);

impl<K> AsRef<[u8]> for Named<K> {
    fn as_ref(&self) -> &[u8] {
        &self.1
    }
}

impl<S: Source> Cached<S> {
    /// The key's value, from the first level that has it. A value that is due is refreshed in the background.
    pub async fn get(&self, key: &S::Key) -> Result<Option<S::Value>, S::Error> {
        let name = self.layers.name(key);
        self.note_read(key, &name);
        match self.unwritten(&name) {
            Some(value) => Ok(value),
            None => self.layers.get(key, &name, &self.layers.options).await,
        }
    }

    /// The values of many keys, in their order. Those that are missing or due are loaded together.
    pub async fn get_many(&self, keys: impl IntoIterator<Item = S::Key>) -> Result<Vec<Option<S::Value>>, S::Error> {
        let layers = &*self.layers;
        let named = |key: S::Key| Named(key.clone(), layers.name(&key));
        let keys: Vec<Named<S::Key>> = keys.into_iter().map(named).collect();
        let unwritten: Vec<Option<Option<S::Value>>> = keys.iter().map(|key| self.unwritten(&key.1)).collect();
        let written: Vec<_> =
            keys.into_iter().zip(&unwritten).filter_map(|(key, it)| it.is_none().then_some(key)).collect();
        let load = |keys: Vec<Named<S::Key>>| async move {
            let found = layers.source.load_many(keys.into_iter().map(|key| key.0).collect()).await?;
            Ok(found.into_iter().map(|(key, value)| (named(key), value)).collect::<Vec<_>>())
        };
        let mut values = layers.client.get_or_load_many(written, layers.options.clone(), load).await?.into_iter();
        Ok(unwritten.into_iter().map(|value| value.or_else(|| values.next()).flatten()).collect())
    }

    /// Loads those of the keys that are not cached, 256 at a time. Returns how many of all the keys have a value.
    pub async fn warm(&self, keys: impl IntoIterator<Item = S::Key>) -> Result<u64, S::Error> {
        let (mut keys, mut found) = (keys.into_iter().peekable(), 0);
        while keys.peek().is_some() {
            let batch: Vec<S::Key> = keys.by_ref().take(WARM_BATCH).collect();
            found += self.get_many(batch).await?.iter().flatten().count() as u64;
        }
        Ok(found)
    }

    /// What waits to be written behind, which the source does not know of and the cluster may have evicted.
    fn unwritten(&self, name: &Bytes) -> Option<Option<S::Value>> {
        self.backlog.as_ref()?.get(name)
    }
}

impl<S: Source> Layers<S> {
    pub(super) async fn get(
        self: &Arc<Self>,
        key: &S::Key,
        name: &[u8],
        options: &CacheOptions,
    ) -> Result<Option<S::Value>, S::Error> {
        let (layers, key) = (self.clone(), key.clone());
        self.client.get_or_refresh(name, options, async move { layers.source.load(&key).await }).await
    }
}
