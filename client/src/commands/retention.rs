use crate::args::Args;
use crate::{Client, Renewal, Result};

/// Pins, and TTLs that follow use. Each returns whether the key exists.
impl Client {
    /// Keeps the key from being evicted, until it is unpinned, deleted or expires. Past the node's quota for pins, this
    /// fails with [`Error::OutOfMemory`](crate::Error::OutOfMemory).
    pub async fn pin(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.query(Args::write("PIN").key(key)).await
    }

    /// Lets the key be evicted again.
    pub async fn unpin(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.query(Args::write("UNPIN").key(key)).await
    }

    /// Has each use of the key set its TTL, until it is given another expiry.
    pub async fn renew(&self, key: impl AsRef<[u8]>, renewal: Renewal) -> Result<bool> {
        self.query(renewal.append_to(Args::write("RENEW").key(key))).await
    }

    /// Has each use of an element of the key's collection set that element's TTL.
    pub async fn renew_elements(&self, key: impl AsRef<[u8]>, renewal: Renewal) -> Result<bool> {
        self.query(renewal.append_to(Args::write("RENEW").key(key)).word("ELEMENTS")).await
    }

    /// Undoes [`renew`](Self::renew) or [`renew_elements`](Self::renew_elements). The present deadlines stay.
    pub async fn stop_renewing(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.query(Args::write("RENEW").key(key).word("OFF")).await
    }
}
