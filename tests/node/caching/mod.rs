//! The smart client: local copies, loads, sources, values, tags and locks.

mod loads;
mod local;
mod local_races;
mod locks;
mod options;
mod sources;
mod stampede;
mod tags;
mod values;

use std::convert::Infallible;

use ringcache_client::{CacheOptions, Client};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::support::{HOUR, PATIENCE};

type Loaded = Result<String, &'static str>;

/// A call of `get_or_load` whose loader has begun, and returns when it is told to.
struct Loading {
    result: oneshot::Sender<Loaded>,
    call: JoinHandle<Loaded>,
}

impl Loading {
    async fn begin(cache: &Client, key: &'static str, options: impl Into<CacheOptions>) -> Self {
        let (cache, options) = (cache.clone(), options.into());
        let ((begin, begun), (result, awaited)) = (oneshot::channel(), oneshot::channel());
        let loader = async || {
            begin.send(()).unwrap();
            awaited.await.unwrap_or(Err("the test has ended"))
        };
        let call = tokio::spawn(async move { cache.get_or_load(key, options, loader).await });
        tokio::time::timeout(PATIENCE, begun).await.expect("it is still waiting").expect("it did not load");
        Self { result, call }
    }

    async fn end(self, result: Result<&str, &'static str>) -> Loaded {
        self.result.send(result.map(Into::into)).unwrap();
        self.call.await.unwrap()
    }
}

/// Options under which nothing but a fill, a release or a write ends a wait within a test's patience.
fn patient() -> CacheOptions {
    CacheOptions::new(HOUR).lease(HOUR).max_load_time(HOUR)
}

/// Starts a call whose loader, if it runs, gives this value at once.
fn load(
    cache: &Client,
    key: &'static str,
    options: impl Into<CacheOptions>,
    value: &'static str,
) -> JoinHandle<String> {
    let (cache, options) = (cache.clone(), options.into());
    tokio::spawn(async move {
        let Ok(value) = cache.get_or_load(key, options, async || Ok::<_, Infallible>(value.to_owned())).await;
        value
    })
}

async fn stored(cache: &Client, key: &str) -> Option<String> {
    cache.with_local_reads(false).get_value(key).await.unwrap()
}
