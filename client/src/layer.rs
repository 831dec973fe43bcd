use std::future::poll_fn;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tower_layer::Layer;
use tower_service::Service;

use crate::{CacheOptions, Client};

/// Caches the responses of any tower service, as [`get_or_load`](Client::get_or_load) does. Errors are not cached.
///
/// ```
/// # use std::time::Duration;
/// # use ringcache_client::CacheLayer;
/// # use tower::{ServiceBuilder, ServiceExt};
/// # ringcache_testbed::run(async |cache| {
/// let squares = ServiceBuilder::new()
///     .layer(CacheLayer::new(&cache, Duration::from_secs(60), |number: &u64| Some(format!("square:{number}"))))
///     .service_fn(|number: u64| async move { std::io::Result::Ok(number * number) });
/// assert_eq!(squares.oneshot(12).await?, 144);
/// assert_eq!(cache.get("square:12").await?.unwrap(), "144");
/// # Ok(()) });
/// ```
#[derive(Clone, Debug)]
pub struct CacheLayer<F> {
    client: Client,
    options: CacheOptions,
    key_of: F,
}

/// The service that a [`CacheLayer`] makes. It is always ready: only a miss waits for the inner service to be.
#[derive(Clone, Debug)]
pub struct CacheService<S, F> {
    inner: S,
    layer: CacheLayer<F>,
}

impl<F> CacheLayer<F> {
    /// `key_of` gives a request's key, or `None` for one that is not to be cached.
    pub fn new(client: &Client, options: impl Into<CacheOptions>, key_of: F) -> Self {
        Self { client: client.clone(), options: options.into(), key_of }
    }
}

impl<S, F: Clone> Layer<S> for CacheLayer<F> {
    type Service = CacheService<S, F>;

    fn layer(&self, inner: S) -> Self::Service {
        CacheService { inner, layer: self.clone() }
    }
}

impl<S, F, K, R> Service<R> for CacheService<S, F>
where
    S: Service<R, Response: Serialize + DeserializeOwned + Send, Error: Send, Future: Send> + Clone + Send + 'static,
    F: Fn(&R) -> Option<K>,
    K: AsRef<[u8]>,
    R: Send + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: R) -> Self::Future {
        let (CacheLayer { client, options, key_of }, mut inner) = (&self.layer, self.inner.clone());
        let key = key_of(&request).map(|key| Bytes::copy_from_slice(key.as_ref()));
        let load: Self::Future = Box::pin(async move {
            poll_fn(|context| inner.poll_ready(context)).await?;
            inner.call(request).await
        });
        let Some(key) = key else { return load };
        let (client, options) = (client.clone(), options.clone());
        Box::pin(async move { client.get_or_refresh(&key, &options, load).await })
    }
}
