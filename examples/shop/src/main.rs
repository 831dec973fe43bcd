//! A product catalogue, with ringcache in front of SQLite.
//!
//! ```sh
//! cargo run -p ringcache-shop -- [NODE [DATABASE [LISTEN]]]
//! ```

mod database;
mod routes;

use std::error::Error;

use ringcache_client::Client;
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut args = std::env::args().skip(1);
    let [node, path, listen] =
        ["127.0.0.1:7400", "shop.db", "127.0.0.1:3000"].map(|it| args.next().unwrap_or(it.into()));
    let shop = routes::Shop::open(Client::connect([node]).await?, database::Database::open(&path)?).await?;
    let listener = TcpListener::bind(listen).await?;
    println!("http://{}", listener.local_addr()?);
    axum::serve(listener, shop.router()).await?;
    Ok(())
}
