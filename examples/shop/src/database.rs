//! The tables, and what makes them a source for the cache.

use std::sync::Arc;

use parking_lot::Mutex;
use ringcache_client::{Source, WritableSource};
use rusqlite::{Connection, OptionalExtension, Result, Row, params};
use serde::{Deserialize, Serialize};

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS products (id INTEGER PRIMARY KEY, name TEXT NOT NULL, cents INTEGER NOT NULL);
    CREATE TABLE IF NOT EXISTS report (id INTEGER PRIMARY KEY, token TEXT NOT NULL, total_cents INTEGER NOT NULL);";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Product {
    name: String,
    cents: u32,
}

impl Product {
    fn of(row: &Row<'_>) -> Result<Self> {
        Ok(Self { name: row.get("name")?, cents: row.get("cents")? })
    }
}

#[derive(Clone)]
pub(crate) struct Database(Arc<Mutex<Connection>>);

impl Database {
    pub(crate) fn open(path: &str) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch(SCHEMA)?;
        Ok(Self(Arc::new(Mutex::new(connection))))
    }

    pub(crate) fn newest_ids(&self) -> Result<Vec<i64>> {
        let sql = "SELECT id FROM products ORDER BY id DESC LIMIT 1000";
        self.with(|db| db.prepare(sql)?.query_map([], |row| row.get(0))?.collect())
    }

    pub(crate) fn cheapest(&self) -> Result<Vec<Product>> {
        self.with(|db| {
            db.prepare("SELECT * FROM products ORDER BY cents LIMIT 10")?.query_map([], Product::of)?.collect()
        })
    }

    /// `None` if a later holder of the lock has written the report already.
    pub(crate) fn write_report(&self, token: u128) -> Result<Option<i64>> {
        let sql = "INSERT INTO report VALUES (1, ?1, (SELECT coalesce(sum(cents), 0) FROM products))
                   ON CONFLICT DO UPDATE SET token = ?1, total_cents = excluded.total_cents WHERE token <= ?1
                   RETURNING total_cents";
        self.with(|db| db.query_row(sql, [format!("{token:032x}")], |row| row.get(0)).optional())
    }

    fn with<T>(&self, query: impl FnOnce(&mut Connection) -> Result<T>) -> Result<T> {
        tokio::task::block_in_place(|| query(&mut self.0.lock()))
    }
}

impl Source for Database {
    type Key = i64;
    type Value = Product;
    type Error = rusqlite::Error;

    async fn load(&self, id: &i64) -> Result<Option<Product>> {
        self.with(|db| db.query_row("SELECT * FROM products WHERE id = ?", [id], Product::of).optional())
    }
}

impl WritableSource for Database {
    async fn store(&self, changes: &[(i64, Option<Product>)]) -> Result<()> {
        self.with(|db| {
            let transaction = db.transaction()?;
            for (id, product) in changes {
                match product {
                    Some(it) => {
                        transaction.execute("REPLACE INTO products VALUES (?, ?, ?)", params![id, it.name, it.cents])
                    }
                    None => transaction.execute("DELETE FROM products WHERE id = ?", [id]),
                }?;
            }
            transaction.commit()
        })
    }
}
