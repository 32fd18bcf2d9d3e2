//! The TLS settings of outgoing HTTPS connections: whom to trust, and what to show.

use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WantsClientCert, verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, Error, InconsistentKeys,
    RootCertStore, SignatureScheme,
};

/// The system's roots, or those of `SSL_CERT_FILE`. With none, HTTPS fails naming the issuer.
static SYSTEM_ROOTS: LazyLock<Vec<CertificateDer<'static>>> =
    LazyLock::new(|| rustls_native_certs::load_native_certs().certs);

/// TLS settings, cheap to clone.
#[derive(Clone)]
pub struct Tls(Arc<ClientConfig>);

/// A client certificate with its chain, and its private key, each in PEM.
#[derive(Clone, Copy)]
pub struct Identity<'a> {
    pub certificates: &'a str,
    pub key: &'a str,
}

/// The text holds no part of a key.
#[derive(Clone, Debug, thiserror::Error)]
pub enum InvalidTls {
    #[error("a trusted certificate cannot be read")]
    Trusted,
    #[error("the client certificate or its key cannot be read")]
    Identity,
    #[error("the client certificate and its key cannot be used together: {0}")]
    Mismatch(Error),
}

impl Tls {
    /// Trusts the system's roots, which are read once.
    pub fn system() -> Self {
        static SYSTEM: LazyLock<Tls> =
            LazyLock::new(|| Tls(trusting(Vec::new()).with_no_client_auth().into()));
        SYSTEM.clone()
    }

    /// Also trusts the certificates in the PEM text `trusted`, and shows `identity` to a server that asks.
    pub fn new(trusted: Option<&str>, identity: Option<Identity<'_>>) -> Result<Self, InvalidTls> {
        if trusted.is_none() && identity.is_none() {
            return Ok(Self::system());
        }
        let builder = trusting(certificates(trusted.unwrap_or_default()).ok_or(InvalidTls::Trusted)?);
        let Some(identity) = identity else { return Ok(Self(builder.with_no_client_auth().into())) };
        let chain = certificates(identity.certificates).ok_or(InvalidTls::Identity)?;
        let key = PrivateKeyDer::from_pem_slice(identity.key.as_bytes()).map_err(|_| InvalidTls::Identity)?;
        let key =
            builder.crypto_provider().key_provider.load_private_key(key).map_err(|_| InvalidTls::Identity)?;
        let certified = CertifiedKey::new(chain, key);
        // Any other failure is about a certificate that only the server need understand, such as one of version 1.
        if let Err(mismatch @ Error::InconsistentKeys(InconsistentKeys::KeyMismatch)) = certified.keys_match()
        {
            return Err(InvalidTls::Mismatch(mismatch));
        }
        Ok(Self(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(certified))).into()))
    }

    pub(crate) fn config(&self) -> Arc<ClientConfig> {
        self.0.clone()
    }
}

/// The settings of [`Tls::system`], for a connection that this crate does not make.
pub fn tls_config() -> ClientConfig {
    ClientConfig::clone(&Tls::system().0)
}

fn certificates(pem: &str) -> Option<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>().ok()
}

fn trusting(own: Vec<CertificateDer<'static>>) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    #[expect(
        deprecated,
        reason = "ring builds in seconds with a C compiler alone; it lacks post-quantum key exchange"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(SYSTEM_ROOTS.iter().chain(&own).cloned());
    ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Verifier { provider, roots, own }))
}

/// The usual checks, except that a server may show the very certificate that is trusted. A self-signed
/// one usually calls itself an authority, which the usual checks do not allow of a server.
#[derive(Debug)]
struct Verifier {
    provider: Arc<CryptoProvider>,
    roots: RootCertStore,
    /// Those of the roots that were named for this one server.
    own: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let certificate = ParsedCertificate::try_from(shown)?;
        let is_own = self.own.contains(shown);
        let algorithms = self.provider.signature_verification_algorithms.all;
        match verify_server_cert_signed_by_trust_anchor(
            &certificate,
            &self.roots,
            intermediates,
            now,
            algorithms,
        ) {
            Err(error) if is_about_issuer(&error) && (is_own || SYSTEM_ROOTS.contains(shown)) => {}
            Err(error) if is_about_issuer(&error) => return Err(CertificateError::UnknownIssuer.into()),
            checked => checked?,
        }
        match verify_server_name(&certificate, name) {
            // It names no host, and the operator has said whose it is.
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                presented, ..
            })) if is_own && presented.is_empty() => {}
            checked => checked?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

/// Whether a certificate fails only for who signed it. Its dates are checked first, so they have passed.
fn is_about_issuer(error: &Error) -> bool {
    match error {
        Error::InvalidCertificate(CertificateError::UnknownIssuer) => true,
        Error::InvalidCertificate(CertificateError::Other(other)) => {
            matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
        }
        _ => false,
    }
}
