//! Runs the feeds: the streams on which this node tells each peer what its clients subscribe to, and gets the messages
//! published there.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashSet;
use ringcache_base::limits::MAX_REQUEST_BYTES;
use ringcache_client::internal::Dialer;
use ringcache_cluster::{Incarnation, Settings, View, Views};
use ringcache_engine::Budget;
use ringcache_proto::v1::FeedRequest;
use ringcache_proto::v1::relay_client::RelayClient;
use ringcache_pubsub::Hub;
use tokio::sync::mpsc;
use tonic::Status;

const FIRST_RETRY: Duration = Duration::from_millis(5);
const CHARGE_INTERVAL: Duration = Duration::from_millis(100);

/// Does the hub's background work, which begins with the first subscription anywhere in the cluster.
pub(crate) async fn run(hub: &Arc<Hub>, views: &Arc<Views>, dialer: &Dialer, budget: &Budget) {
    tokio::join!(maintain_feeds(hub, views, dialer), charge_memory(hub, budget), hub.publish_flushes());
}

async fn charge_memory(hub: &Hub, budget: &Budget) {
    hub.await_first_subscriber().await;
    let mut charged = 0;
    loop {
        let used = hub.used_bytes();
        budget.adjust(std::mem::replace(&mut charged, used), used);
        tokio::time::sleep(CHARGE_INTERVAL).await;
    }
}

/// Keeps a feed from every other member, from this node's first subscription on.
async fn maintain_feeds(hub: &Arc<Hub>, views: &Arc<Views>, dialer: &Dialer) {
    hub.await_first_subscription().await;
    let mut changes = views.changes();
    let mut started = HashSet::<Incarnation>::new();
    loop {
        if let Some(view) = views.get() {
            started.retain(|peer| view.map.members.contains_key(peer));
            for &peer in view.map.members.keys().filter(|&&peer| peer != view.me && started.insert(peer)) {
                tokio::spawn(maintain_feed(hub.clone(), views.clone(), dialer.clone(), peer));
            }
        }
        changes.next().await;
    }
}

/// Keeps a feed from the peer whenever it is up, until it has left the map.
async fn maintain_feed(hub: Arc<Hub>, views: Arc<Views>, dialer: Dialer, peer: Incarnation) {
    let (feed, mut retry) = (hub.feed_from(peer), FIRST_RETRY);
    loop {
        let view = views.wait_for(|view| view.map.is_up(peer) || !view.map.members.contains_key(&peer)).await;
        if !view.map.is_up(peer) {
            return feed.forget();
        }
        let is_down = tokio::select! {
            Err(status) = run_stream(&dialer, &hub, &view, peer) => {
                tracing::debug!(peer = peer.0, reason = status.message(), "a feed of messages failed");
                false
            }
            _ = views.wait_for(|view| !view.map.is_up(peer)) => true,
        };
        if feed.close(is_down) {
            retry = FIRST_RETRY;
        }
        tokio::time::sleep(retry).await;
        retry = (retry * 2).min(Duration::from_millis(views.settings(Settings::heartbeat_ms)));
    }
}

/// Opens one stream to the peer, and uses it until it fails.
async fn run_stream(dialer: &Dialer, hub: &Hub, view: &View, peer: Incarnation) -> Result<Infallible, Status> {
    let profile = &view.map.member(peer).profile;
    let channel = dialer.dial(&profile.addresses.grpc()).await.map_err(Status::unavailable)?;
    let (requests, mut outbox) = mpsc::channel(1);
    let _ = requests.try_send(FeedRequest { from: view.me.0, to: profile.nonce, ..Default::default() });
    let mut client = RelayClient::new(channel).max_decoding_message_size(2 * MAX_REQUEST_BYTES);
    let responses = client.feed(futures_util::stream::poll_fn(move |context| outbox.poll_recv(context))).await?;
    let announce = async {
        let mut feed = hub.feed_from(peer);
        feed.open();
        loop {
            let room = requests.reserve().await.map_err(|_| Status::unavailable("the peer stopped reading"))?;
            room.send(feed.next_request().await.ok_or_else(|| Status::resource_exhausted("the peer fell behind"))?);
        }
    };
    let receive = async {
        let feed = hub.feed_from(peer);
        let mut responses = responses.into_inner();
        while let Some(response) = responses.message().await? {
            feed.receive(response);
            // Yielding lets the subscribers send these messages before more are queued.
            tokio::task::yield_now().await;
        }
        Err(Status::unavailable("the peer ended the stream"))
    };
    tokio::select! {
        biased;
        result = announce => result,
        result = receive => result,
    }
}
