//! The TLS settings of every outgoing HTTPS connection.

use std::sync::{Arc, LazyLock};

use hyper_rustls::ConfigBuilderExt;
use rustls::{ClientConfig, RootCertStore};

/// Trusts the system's roots, or those of `SSL_CERT_FILE`. They are read once.
pub fn tls_config() -> ClientConfig {
    static CONFIG: LazyLock<ClientConfig> = LazyLock::new(|| {
        #[expect(
            deprecated,
            reason = "ring builds in seconds with a C compiler alone; it lacks post-quantum key exchange"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.expect("ring supports the default versions");
        // With no roots on the machine, plain HTTP still works, and HTTPS fails naming the issuer.
        let roots = builder.clone().with_native_roots();
        roots.unwrap_or_else(|_| builder.with_root_certificates(RootCertStore::empty())).with_no_client_auth()
    });
    CONFIG.clone()
}
