//! Opens a connection between two nodes. If they have a secret, each proves that it knows the secret by signing both
//! nodes' challenges.
//!
//! ```text
//! caller: Hello      callee: Welcome with a challenge      caller: a proof      callee: Welcome with a proof
//! ```
//!
//! The caller gives its proof first, so that a stranger who merely connects gets nothing to test guesses of the secret
//! against.

use std::io;

use ringcache_access::Keyring;

use super::Connection;
use super::wire::{Hello, Welcome};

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

pub(super) async fn call(connection: &mut Connection, hello: &Hello, keyring: &Keyring) -> io::Result<Welcome> {
    let welcome = exchange(connection, hello).await?;
    let (secrets, challenge) = match (&keyring.secrets, &welcome.challenge) {
        (None, None) => return Ok(welcome),
        (Some(secrets), Some(challenge)) => (secrets, u128::from_le_bytes(*challenge)),
        _ => return Err(io::Error::other(WRONG_SECRET)),
    };
    let welcome = exchange(connection, &secrets.own().prove(&statement("caller", hello, challenge)?)).await?;
    let secret = secrets.find_by_proof(&statement("callee", hello, challenge)?, &welcome.proof);
    secret.map(|_| welcome).ok_or_else(|| io::Error::other(WRONG_SECRET))
}

async fn exchange(connection: &mut Connection, message: &impl serde::Serialize) -> io::Result<Welcome> {
    connection.send(message).await?;
    let welcome: Result<Welcome, String> = connection.receive().await?;
    welcome.map_err(|reason| io::Error::other(format!("it refused: {reason}")))
}

/// Waits until the caller has proved that it knows the secret. Returns its hello, and this node's proof for the
/// welcome.
pub(super) async fn answer(connection: &mut Connection, keyring: &Keyring) -> io::Result<(Hello, String)> {
    let hello: Hello = connection.receive().await?;
    let Some(secrets) = &keyring.secrets else { return Ok((hello, String::new())) };
    let challenge: u128 = rand::random();
    connection
        .send(&Ok::<Welcome, String>(Welcome { challenge: Some(challenge.to_le_bytes()), ..Welcome::default() }))
        .await?;
    let proof: String = connection.receive().await?;
    let Some(secret) = secrets.find_by_proof(&statement("caller", &hello, challenge)?, &proof) else {
        connection.send(&Err::<Welcome, &str>(WRONG_SECRET)).await?;
        return Err(io::Error::other(WRONG_SECRET));
    };
    let proof = secret.prove(&statement("callee", &hello, challenge)?);
    Ok((hello, proof))
}
