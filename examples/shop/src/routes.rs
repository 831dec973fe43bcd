//! One route for each pattern.

use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use ringcache_client::{CacheOptions, Cached, Client, LevelStats};
use serde_json::{Value, json};

use crate::database::{Database, Product};

const MINUTE: Duration = Duration::from_secs(60);
/// On everything that is worked out from many products.
const LISTINGS: &str = "listings";

type Answer<T> = Result<T, (StatusCode, String)>;

#[derive(Clone)]
pub(crate) struct Shop {
    cache: Client,
    products: Cached<Database>,
}

impl Shop {
    pub(crate) async fn open(cache: Client, database: Database) -> rusqlite::Result<Self> {
        let options = CacheOptions::new(5 * MINUTE).jitter(0.1).stale_while_revalidate(MINUTE).cache_not_found(MINUTE);
        let products = cache.over("product:", database, options);
        products.warm(products.source().newest_ids()?).await?;
        Ok(Self { cache, products })
    }

    pub(crate) fn router(self) -> Router {
        Router::new()
            .route("/products/{id}", get(read).put(write))
            .route("/cheapest", get(cheapest))
            .route("/report", post(report))
            .route("/stats", get(stats))
            .with_state(self)
    }
}

/// Read-through.
async fn read(State(shop): State<Shop>, Path(id): Path<i64>) -> Answer<Json<Product>> {
    shop.products.get(&id).await.map_err(failed)?.map(Json).ok_or((StatusCode::NOT_FOUND, "no such product".into()))
}

/// Write-through, and invalidation by tag.
async fn write(State(shop): State<Shop>, Path(id): Path<i64>, Json(product): Json<Product>) -> Answer<StatusCode> {
    shop.products.put(id, product).await.map_err(failed)?;
    shop.cache.invalidate_tag(LISTINGS).await.map_err(failed)?;
    Ok(StatusCode::NO_CONTENT)
}

/// One query, however many requests to however many copies of this program miss at once.
async fn cheapest(State(shop): State<Shop>) -> Answer<Json<Vec<Product>>> {
    let options = CacheOptions::new(MINUTE).stale_if_error(60 * MINUTE).tag(LISTINGS);
    shop.cache
        .get_or_load("cheapest", options, async || shop.products.source().cheapest())
        .await
        .map(Json)
        .map_err(failed)
}

/// A lock, whose token the database checks.
async fn report(State(shop): State<Shop>) -> Answer<Json<i64>> {
    let busy = || (StatusCode::CONFLICT, "another report is being written".into());
    let guard =
        shop.cache.lock("report").acquire_timeout(Duration::from_secs(5)).await.map_err(failed)?.ok_or_else(busy)?;
    shop.products.source().write_report(guard.token()).map_err(failed)?.map(Json).ok_or_else(busy)
}

async fn stats(State(shop): State<Shop>) -> Json<Value> {
    let (stats, level) = (shop.cache.stats(), |it: LevelStats| json!({"hits": it.hits, "misses": it.misses}));
    Json(json!({"local": level(stats.local), "cluster": level(stats.cluster), "source": level(stats.source)}))
}

fn failed(error: impl std::fmt::Display) -> (StatusCode, String) {
    (StatusCode::SERVICE_UNAVAILABLE, error.to_string())
}
