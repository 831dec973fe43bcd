//! Builds the rustls configuration for each port from the certificate files.

use std::sync::Arc;

use ringcache_client::internal::{Authorities, crypto_provider};
use tokio_rustls::rustls::client::danger::HandshakeSignatureValid;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{
    ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

pub struct Tls {
    pub grpc: TlsAcceptor,
    /// An orchestrator's probes have no certificate, so the HTTP port may ask for a client certificate but completes
    /// the handshake without one.
    pub http: TlsAcceptor,
    pub other: TlsAcceptor,
    pub connector: TlsConnector,
    /// This node's outgoing gRPC calls use these settings.
    pub(crate) client: ringcache_client::Tls,
}

impl Tls {
    /// Takes the files' contents in PEM. An error names the flag of the file at fault.
    pub(crate) fn new(cert: &str, key: &str, ca: &str, requires_client_cert: bool) -> Result<Self, String> {
        let provider = crypto_provider();
        let chain = certificates(cert, "--tls-cert-file")?;
        let private = PrivateKeyDer::from_pem_slice(key.as_bytes());
        let private = private.map_err(|_| "--tls-key-file has no private key in PEM, or it has a passphrase")?;
        let authorities = Arc::new(Authorities::from_pem(ca.as_bytes()).map_err(|why| format!("--tls-ca-file {why}"))?);
        let mismatch = |error| format!("--tls-key-file does not go with --tls-cert-file: {error}");
        let acceptor = |protocols: &[&str], is_lenient: bool| -> Result<TlsAcceptor, String> {
            let verifier = WebPkiClientVerifier::builder_with_provider(authorities.roots(), provider.clone());
            let verifier = match (requires_client_cert, is_lenient) {
                (false, _) => Ok(WebPkiClientVerifier::no_client_auth()),
                (true, true) => verifier.allow_unauthenticated().build(),
                (true, false) => verifier.build(),
            };
            let builder = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
            let verifier = ClientVerifier {
                standard: verifier.map_err(|error| error.to_string())?,
                authorities: authorities.clone(),
            };
            let builder = builder.map_err(mismatch)?.with_client_cert_verifier(Arc::new(verifier));
            let mut config = builder.with_single_cert(chain.clone(), private.clone_key()).map_err(mismatch)?;
            config.alpn_protocols = protocols.iter().map(|&protocol| protocol.into()).collect();
            Ok(Arc::new(config).into())
        };
        let builder = ClientConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let builder = builder.map_err(mismatch)?.dangerous().with_custom_certificate_verifier(authorities.clone());
        Ok(Self {
            grpc: acceptor(&["h2"], false)?,
            http: acceptor(&[], true)?,
            other: acceptor(&[], false)?,
            connector: Arc::new(builder.with_client_auth_cert(chain.clone(), private.clone_key()).map_err(mismatch)?)
                .into(),
            client: ringcache_client::Tls::new().ca_pem(ca).identity_pem(cert, key),
        })
    }
}

fn certificates(pem: &str, flag: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    all.ok().filter(|all| !all.is_empty()).ok_or(format!("{flag} has no certificate in PEM, or a damaged one"))
}

/// Verifies clients as webpki does, but also accepts a trusted authority's own certificate.
#[derive(Debug)]
struct ClientVerifier {
    standard: Arc<dyn ClientCertVerifier>,
    authorities: Arc<Authorities>,
}

impl ClientCertVerifier for ClientVerifier {
    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.standard.verify_client_cert(certificate, intermediates, now) {
            Err(refusal) if self.authorities.excuses(certificate, &refusal) => Ok(ClientCertVerified::assertion()),
            verdict => verdict,
        }
    }

    fn offer_client_auth(&self) -> bool {
        self.standard.offer_client_auth()
    }

    fn client_auth_mandatory(&self) -> bool {
        self.standard.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.standard.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}
