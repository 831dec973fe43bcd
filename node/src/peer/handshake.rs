//! Opening a connection between two nodes. If they have a secret, each proves that, over both their challenges.
//!
//! ```text
//! caller: Hello      callee: Welcome with a challenge      caller: a proof      callee: Welcome with a proof
//! ```
//!
//! The caller goes first, so that whoever merely connects gets nothing to guess the secret against.

use std::io;

use super::wire::{self, Hello, MAX_CONTROL_BYTES, MAX_HELLO_BYTES, Welcome};
use crate::access::Keyring;
use crate::net::Stream;

const WRONG_SECRET: &str = "the two nodes do not have the same --cluster-secret-file or --password-file";

fn statement(speaker: &str, hello: &Hello, challenge: u128) -> io::Result<Vec<u8>> {
    let Hello { cluster_id, to, from, from_start, from_address, stream, .. } = hello;
    Ok(serde_json::to_vec(&(
        speaker,
        challenge,
        hello.challenge,
        cluster_id,
        to,
        from,
        from_start,
        from_address,
        stream,
    ))?)
}

pub(super) async fn call(stream: &mut Stream, hello: &Hello, keyring: &Keyring) -> io::Result<Welcome> {
    let welcome = exchange(stream, hello).await?;
    let (secrets, challenge) = match (&keyring.secrets, &welcome.challenge) {
        (None, None) => return Ok(welcome),
        (Some(secrets), Some(challenge)) => (secrets, u128::from_le_bytes(*challenge)),
        _ => return Err(io::Error::other(WRONG_SECRET)),
    };
    let welcome = exchange(stream, &secrets.own().prove(&statement("caller", hello, challenge)?)).await?;
    let secret = secrets.behind(&statement("callee", hello, challenge)?, &welcome.proof);
    secret.map(|_| welcome).ok_or_else(|| io::Error::other(WRONG_SECRET))
}

async fn exchange(stream: &mut Stream, message: &impl serde::Serialize) -> io::Result<Welcome> {
    wire::send(stream, message).await?;
    let welcome: Result<Welcome, String> = wire::receive(stream, MAX_CONTROL_BYTES).await?;
    welcome.map_err(|reason| io::Error::other(format!("it refused: {reason}")))
}

/// Returns once the caller has proved the secret, with the proof that the welcome is to have.
pub(super) async fn answer(stream: &mut Stream, keyring: &Keyring) -> io::Result<(Hello, String)> {
    let hello: Hello = wire::receive(stream, MAX_HELLO_BYTES).await?;
    let Some(secrets) = &keyring.secrets else { return Ok((hello, String::new())) };
    let challenge: u128 = rand::random();
    wire::send(
        stream,
        &Ok::<Welcome, String>(Welcome { challenge: Some(challenge.to_le_bytes()), ..Welcome::default() }),
    )
    .await?;
    let proof: String = wire::receive(stream, MAX_HELLO_BYTES).await?;
    let Some(secret) = secrets.behind(&statement("caller", &hello, challenge)?, &proof) else {
        wire::send(stream, &Err::<Welcome, &str>(WRONG_SECRET)).await?;
        return Err(io::Error::other(WRONG_SECRET));
    };
    let proof = secret.prove(&statement("callee", &hello, challenge)?);
    Ok((hello, proof))
}
