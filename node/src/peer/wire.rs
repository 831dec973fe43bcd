//! Framing and the handshake. Every message is a little-endian `u32` length and then that many bytes.

use std::io;

use ringcache_cluster::{Incarnation, NodeId, Position};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// The versions of the peer protocol that this release speaks. A release keeps the one before its own, so that a
/// cluster can be upgraded a node at a time.
pub(super) const PROTOCOLS: Versions = Versions { oldest: 1, newest: 1 };
pub(super) const MAX_HELLO_BYTES: usize = 4 << 10;
/// Room for the map of a very large cluster.
pub(super) const MAX_CONTROL_BYTES: usize = 64 << 20;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Versions {
    oldest: u32,
    newest: u32,
}

impl Versions {
    /// The newest version that both sides speak.
    pub(super) fn agree(self, theirs: Self) -> Result<u32, String> {
        let version = self.newest.min(theirs.newest);
        let error = || {
            let span = |versions: Self| format!("{} to {}", versions.oldest, versions.newest);
            format!("it speaks peer protocol {}, not {}: upgrade one release at a time", span(self), span(theirs))
        };
        (version >= self.oldest.max(theirs.oldest)).then_some(version).ok_or_else(error)
    }
}

/// The first message, as JSON in every release. Addresses get swapped and reused, so it says whom it is meant for.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Hello {
    pub(super) protocols: Versions,
    pub(super) cluster_id: u64,
    pub(super) to: NodeId,
    pub(super) from: NodeId,
    pub(super) from_start: u64,
    pub(super) from_address: String,
    /// The sending and the receiving incarnation of a replication stream. `None` for control calls.
    pub(super) stream: Option<(Incarnation, Incarnation)>,
    /// Random, for the callee to prove the secret over.
    #[serde(default)]
    pub(super) challenge: [u8; 16],
}

/// The answer to a [`Hello`], inside a `Result` whose error is a sentence.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Welcome {
    pub(super) protocol: u32,
    /// The caller has to prove the secret first, and then gets another welcome.
    pub(super) challenge: Option<[u8; 16]>,
    pub(super) proof: String,
    /// For a replication stream, the copies that the callee has from its disk.
    pub(super) kept: Vec<(u16, Position)>,
}

/// Appends a message whose body `write` produces.
pub(super) fn put_message(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend([0; 4]);
    write(out);
    let len = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&len.to_le_bytes());
}

/// Takes the first message off `input`, if all of it is there.
pub(super) fn take_message<'a>(input: &mut &'a [u8], max_bytes: usize) -> io::Result<Option<&'a [u8]>> {
    let Some((len, rest)) = input.split_first_chunk() else { return Ok(None) };
    let Some((message, rest)) = rest.split_at_checked(checked_len(u32::from_le_bytes(*len), max_bytes)?) else {
        return Ok(None);
    };
    *input = rest;
    Ok(Some(message))
}

pub(super) async fn send(stream: &mut (impl AsyncWrite + Unpin), message: &impl Serialize) -> io::Result<()> {
    let (json, mut out) = (serde_json::to_vec(message)?, Vec::new());
    put_message(&mut out, |out| out.extend(json));
    stream.write_all(&out).await?;
    stream.flush().await
}

/// Reads one message and nothing past it.
pub(super) async fn receive<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + Unpin),
    max_bytes: usize,
) -> io::Result<T> {
    let len = checked_len(stream.read_u32_le().await?, max_bytes)?;
    let mut json: Vec<u8> = Vec::with_capacity(len.min(MAX_HELLO_BYTES));
    stream.take(len as u64).read_to_end(&mut json).await?;
    Ok(serde_json::from_slice(&json)?)
}

fn checked_len(len: u32, max_bytes: usize) -> io::Result<usize> {
    Some(len as usize).filter(|&len| len <= max_bytes).ok_or_else(|| io::Error::other("this is not a ringcache peer"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn adjacent_releases_agree_and_distant_ones_say_why_not() {
        let release = |oldest, newest| Versions { oldest, newest };
        assert_eq!(release(1, 2).agree(release(2, 3)), Ok(2));
        assert_eq!(release(2, 3).agree(release(1, 2)), Ok(2));
        assert!(release(1, 1).agree(release(2, 3)).unwrap_err().contains("one release at a time"));
    }
}
