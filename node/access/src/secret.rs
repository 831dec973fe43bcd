//! Nodes authenticate each other with a shared secret. The secret is never sent: only keyed hashes made with it are.

use std::num::NonZeroU32;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ring::hmac;

use crate::password::stretch;

const ITERATIONS: NonZeroU32 = NonZeroU32::new(100_000).unwrap();
const GRPC: &[u8] = b"grpc";
pub(crate) const SCHEME: &str = "Node";

/// A node makes its proofs with the first secret, and accepts proofs made with any of them.
pub struct Secrets(Vec<Secret>);

pub struct Secret(hmac::Key);

impl Secrets {
    pub(crate) fn new(lines: &[&str]) -> Self {
        let key = |line: &&str| hmac::Key::new(hmac::HMAC_SHA256, &stretch(line, b"ringcache cluster", ITERATIONS));
        Self(lines.iter().map(key).map(Secret).collect())
    }

    /// Makes a random secret, which no other node has.
    pub(crate) fn random() -> Self {
        Self(vec![Secret(hmac::Key::new(hmac::HMAC_SHA256, &rand::random::<[u8; 32]>()))])
    }

    pub fn own(&self) -> &Secret {
        &self.0[0]
    }

    /// Returns the secret with which this proof was made.
    pub fn find_by_proof(&self, statement: &[u8], proof: &str) -> Option<&Secret> {
        let proof = BASE64_STANDARD.decode(proof).ok()?;
        self.0.iter().find(|secret| hmac::verify(&secret.0, statement, &proof).is_ok())
    }

    /// Returns the `authorization` header for this node's gRPC calls. The peer port does not accept the proof in it.
    pub(crate) fn authorization(&self) -> String {
        format!("{SCHEME} {}", self.own().prove(GRPC))
    }

    pub(crate) fn authorize(&self, token: &str) -> bool {
        self.find_by_proof(GRPC, token).is_some()
    }
}

impl Secret {
    pub fn prove(&self, statement: &[u8]) -> String {
        BASE64_STANDARD.encode(hmac::sign(&self.0, statement))
    }
}
