//! Verifies a peer's certificate against given authorities, one of which may itself be that certificate.
//!
//! `openssl req -x509` marks the certificate that it makes as an authority, and webpki refuses an authority as a peer's own
//! certificate. Here one is accepted if it is, byte for byte, among the trusted ones. The handshake still proves that the
//! peer has its key.

use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{WebPkiServerVerifier, verify_server_name};
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

/// The certificates that are trusted, and a verifier of servers against them.
#[derive(Debug)]
pub struct Authorities {
    certificates: Vec<CertificateDer<'static>>,
    roots: Arc<RootCertStore>,
    standard: Arc<WebPkiServerVerifier>,
}

/// Returns the cryptography that the nodes and the SDK use.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in a fraction of aws-lc's time")]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

impl Authorities {
    /// Reads certificates in PEM. The error completes a sentence about the file.
    pub fn from_pem(pem: &[u8]) -> Result<Self, String> {
        let certificates: Result<Vec<CertificateDer<'static>>, _> = CertificateDer::pem_slice_iter(pem).collect();
        let (certificates, mut roots) = (certificates.unwrap_or_default(), RootCertStore::empty());
        roots.add_parsable_certificates(certificates.iter().cloned());
        let roots = Arc::new(roots);
        let provider = CryptoProvider::get_default().cloned().unwrap_or_else(crypto_provider);
        let standard = WebPkiServerVerifier::builder_with_provider(roots.clone(), provider).build();
        Ok(Self { certificates, roots, standard: standard.map_err(|_| "has no certificate in PEM, or a damaged one")? })
    }

    /// Returns the authorities in the form that rustls's own verifiers take.
    pub fn roots(&self) -> Arc<RootCertStore> {
        self.roots.clone()
    }

    /// Returns whether webpki's only objection to the certificate is that it is an authority, and it is a trusted one.
    ///
    /// webpki checks a certificate's dates before this, so an expired one fails with another error.
    pub fn excuses(&self, certificate: &CertificateDer<'_>, refusal: &Error) -> bool {
        let Error::InvalidCertificate(CertificateError::Other(cause)) = refusal else { return false };
        matches!(cause.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
            && self.certificates.iter().any(|trusted| trusted.as_ref() == certificate.as_ref())
    }
}

impl ServerCertVerifier for Authorities {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.standard.verify_server_cert(certificate, intermediates, name, ocsp_response, now) {
            Err(refusal) if self.excuses(certificate, &refusal) => {}
            verdict => return verdict,
        }
        match verify_server_name(&ParsedCertificate::try_from(certificate)?, name) {
            // Unless it is asked to, openssl lists no names. The certificate then stands for whoever has its key.
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. }))
                if presented.is_empty() => {}
            verdict => verdict?,
        }
        Ok(ServerCertVerified::assertion())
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
