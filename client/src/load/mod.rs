//! Loading what is missing, once, however many callers in however many processes miss it.

mod claim;
mod outage;
mod turn;

use bytes::Bytes;
use futures_util::future::join_all;
use hashbrown::HashMap;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::{Instrument, Span};

pub(crate) use self::claim::Claim;
use self::turn::{Old, Turn};
use crate::{CacheOptions, Client};

/// Reading through the cache.
impl Client {
    /// The key's value. If it is missing, one caller in the whole cluster runs its loader, and the rest get the result.
    ///
    /// The only errors are the loader's. If it fails, is cancelled or dies, another caller takes over. If the key is
    /// written or deleted meanwhile, what it returns is not stored. If the cluster is down, it runs all the same, once
    /// for all the callers in this process. A loader that may find nothing returns an `Option`.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # async fn slow_query(id: u64) -> std::io::Result<Vec<String>> { Ok(vec![format!("order of {id}")]) }
    /// # ringcache_testbed::run(async |cache| {
    /// let orders = cache.get_or_load("orders:42", Duration::from_secs(60), || slow_query(42)).await?;
    /// assert_eq!(cache.get("orders:42").await?.unwrap(), r#"["order of 42"]"#);
    /// # Ok(()) });
    /// ```
    pub async fn get_or_load<T, E, F>(
        &self,
        key: impl AsRef<[u8]>,
        options: impl Into<CacheOptions>,
        loader: impl FnOnce() -> F,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned,
        F: Future<Output = Result<T, E>>,
    {
        let (key, options) = (key.as_ref(), options.into());
        let run = async {
            match self.wait_for_turn(key, &options).await {
                Ok(value) => Ok(value),
                Err((claim, old)) => self.load(*claim, old.map(|old| old.value), loader()).await,
            }
        };
        run.instrument(span(key)).await
    }

    /// As [`get_or_load`](Self::get_or_load) for each key, with the results in their order.
    ///
    /// The loader gets the keys that are this caller's to load, and returns those that it has found, in any order. It
    /// is called again only to take over keys from another caller.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # ringcache_testbed::run(async |cache| {
    /// let lengths = cache.get_or_load_many(["one", "three", ""], Duration::from_secs(60), async |keys| {
    ///     std::io::Result::Ok(keys.into_iter().filter(|key| !key.is_empty()).map(|key| (key, key.len())))
    /// });
    /// assert_eq!(lengths.await?, [Some(3), Some(5), None]);
    /// # Ok(()) });
    /// ```
    pub async fn get_or_load_many<K, T, E, I, F>(
        &self,
        keys: impl IntoIterator<Item = K>,
        options: impl Into<CacheOptions>,
        mut loader: impl FnMut(Vec<K>) -> F,
    ) -> Result<Vec<Option<T>>, E>
    where
        K: AsRef<[u8]> + Clone,
        T: Serialize + DeserializeOwned,
        I: IntoIterator<Item = (K, T)>,
        F: Future<Output = Result<I, E>>,
    {
        let (keys, options): (Vec<K>, CacheOptions) = (keys.into_iter().collect(), options.into());
        let names: Vec<Bytes> = keys.iter().map(|key| Bytes::copy_from_slice(key.as_ref())).collect();
        let mut values: Vec<Option<T>> = keys.iter().map(|_| None).collect();
        let (mut left, mut waits): (Vec<usize>, bool) = ((0..keys.len()).collect(), false);
        while let Some(&first) = left.first() {
            // It waits only while it has no claim, or two batches could wait for each other.
            let mut turns = vec![];
            if waits {
                turns.push(self.turn(&names[first], &options, true).await);
            }
            let rest: Vec<_> = left[turns.len()..].iter().map(|&at| self.turn(&names[at], &options, false)).collect();
            turns.extend(join_all(rest).await);
            let mut claims = Vec::new();
            for (at, turn) in std::mem::take(&mut left).into_iter().zip(turns) {
                match turn {
                    Turn::Ready(value) => values[at] = value,
                    Turn::Busy => left.push(at),
                    Turn::Load(claim, old) => claims.push((at, claim, old)),
                }
            }
            waits = true;
            if claims.is_empty() {
                continue;
            }
            let load = loader(claims.iter().map(|&(at, ..)| keys[at].clone()).collect());
            let by_name = |(key, value): (K, T)| (Bytes::copy_from_slice(key.as_ref()), value);
            let found = load.instrument(tracing::debug_span!("load", keys = claims.len())).await;
            let mut found: Result<HashMap<Bytes, T>, E> = found.map(|found| found.into_iter().map(by_name).collect());
            let (has_fallbacks, mut landings) = (claims.iter().all(|(.., old)| old.is_some()), Vec::new());
            for (at, claim, old) in claims {
                if let Ok(found) = &mut found {
                    values[at] = found.remove(&names[at]);
                    landings.push(claim.land(&values[at]));
                } else {
                    claim.fail();
                    values[at] = old.and_then(|old| old.value);
                }
            }
            match found {
                Err(error) if !has_fallbacks => return Err(error),
                Err(_) => self.shared.counters.errors_hidden.add_one(),
                Ok(_) => {}
            }
            join_all(landings).await;
        }
        Ok(values)
    }

    /// As `get_or_load`, but a value that is still usable is returned at once, and refreshed by a task.
    pub(crate) async fn get_or_refresh<T, E>(
        &self,
        key: &[u8],
        options: &CacheOptions,
        load: impl Future<Output = Result<T, E>> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned + Send + 'static,
        E: 'static,
    {
        let run = async {
            match self.wait_for_turn(key, options).await {
                Ok(value) => Ok(value),
                Err((claim, Some(Old { value, is_usable: true }))) => {
                    let client = self.clone();
                    let refresh = async move {
                        if client.load(*claim, None, load).await.is_err() {
                            client.shared.counters.errors_hidden.add_one();
                        }
                    };
                    tokio::spawn(refresh.in_current_span());
                    Ok(value)
                }
                Err((claim, old)) => self.load(*claim, old.map(|old| old.value), load).await,
            }
        };
        run.instrument(span(key)).await
    }

    /// The value, or else what it takes to load it.
    async fn wait_for_turn<T: DeserializeOwned>(
        &self,
        key: &[u8],
        options: &CacheOptions,
    ) -> Result<T, (Box<Claim>, Option<Old<T>>)> {
        match self.turn(key, options, true).await {
            Turn::Ready(value) => Ok(value),
            Turn::Load(claim, old) => Err((claim, old)),
            Turn::Busy => unreachable!("it was told to wait"),
        }
    }

    async fn load<T: Serialize, E>(
        &self,
        claim: Claim,
        old: Option<T>,
        load: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let value = match load.instrument(tracing::debug_span!("load")).await {
            Ok(value) => value,
            Err(error) => {
                claim.fail();
                return old.inspect(|_| self.shared.counters.errors_hidden.add_one()).ok_or(error);
            }
        };
        claim.land(&value).await;
        Ok(value)
    }
}

fn span(key: &[u8]) -> Span {
    tracing::debug_span!("get_or_load", key = %key[..key.len().min(256)].escape_ascii())
}
