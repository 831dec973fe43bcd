//! One `Subscribe` stream, to whichever node will have it.

use std::time::Duration;

use ringcache_proto::v1::pub_sub_client::PubSubClient;
use ringcache_proto::v1::{SubscribeRequest, SubscribeResponse};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tonic::Streaming;

use crate::Client;
use crate::link::MAX_RESPONSE_BYTES;

/// A paused node accepts connections, and then says nothing.
const OPEN_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Call {
    /// Holds only changes to the topics, and the connection empties it.
    pub(super) requests: mpsc::UnboundedSender<SubscribeRequest>,
    pub(super) responses: Streaming<SubscribeResponse>,
}

/// Tries the next node that is up, after a pause. The error says why it would not do.
pub(super) async fn open(client: Client, pause: Duration) -> Result<Call, String> {
    if !pause.is_zero() {
        client.topology.doubt();
        sleep(pause).await;
    }
    let link = client.topology.primary(None).ok_or("no node is up")?;
    let address = link.address();
    let open = async {
        let (requests, mut outbox) = mpsc::unbounded_channel();
        let mut service = PubSubClient::new(client.topology.dialer.dial(address).await?)
            .max_decoding_message_size(MAX_RESPONSE_BYTES);
        let call = service.subscribe(futures_util::stream::poll_fn(move |context| outbox.poll_recv(context))).await;
        let responses = call.map_err(|status| format!("{address}: {}", status.message()))?.into_inner();
        Ok(Call { requests, responses })
    };
    timeout(OPEN_TIMEOUT + pause, open).await.unwrap_or_else(|_| Err(format!("{address} did not answer")))
}
