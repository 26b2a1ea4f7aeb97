//! Decides whom to trust: the bundled roots, the system's, and those of `ca_certs`, all together.

use std::path::Path;
use std::sync::Arc;

use once_cell::race::OnceBox;
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use ureq::Error;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

/// The certificates of `ca_certs`.
pub(super) struct Trust(Vec<Certificate<'static>>);

impl Trust {
    pub(super) fn new(ca_certs: Option<&Path>) -> Result<Self, String> {
        let Some(path) = ca_certs else { return Ok(Self(Vec::new())) };
        let fault = |cause: String| {
            format!(
                "`ca_certs` names {}, which {cause}; give the path of a PEM file with one or more \
                 `BEGIN CERTIFICATE` blocks",
                path.display()
            )
        };
        let pem =
            std::fs::read(path).map_err(|error| fault(format!("cannot be read ({error})")))?;
        let certificates: Vec<_> = CertificateDer::pem_slice_iter(&pem)
            .collect::<Result<_, _>>()
            .map_err(|_| fault("is not valid PEM".to_owned()))?;
        let (usable, _) = RootCertStore::empty().add_parsable_certificates(certificates.clone());
        if usable == 0 {
            return Err(fault("holds no usable certificate".to_owned()));
        }
        Ok(Self(certificates.iter().map(|der| Certificate::from_der(der).to_owned()).collect()))
    }

    /// The provider is passed by hand: the process-wide one is the application's to choose.
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but is far lighter to build"
    )]
    pub(super) fn config(&self) -> TlsConfig {
        let public = public_roots().iter().map(|der| Certificate::from_der(der));
        let roots = self.0.iter().cloned().chain(public).collect();
        TlsConfig::builder()
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .root_certs(RootCerts::Specific(Arc::new(roots)))
            .build()
    }
}

/// Read once. A system with no store, or a damaged one, still has the bundled roots.
fn public_roots() -> &'static [CertificateDer<'static>] {
    static ROOTS: OnceBox<Vec<CertificateDer<'static>>> = OnceBox::new();
    ROOTS.get_or_init(|| {
        let bundled = webpki_root_certs::TLS_SERVER_ROOT_CERTS;
        let mut roots = rustls_native_certs::load_native_certs().certs;
        roots.retain(|root| !bundled.contains(root));
        roots.extend_from_slice(bundled);
        Box::new(roots)
    })
}

pub(super) fn is_at_fault(error: &Error) -> bool {
    match error {
        Error::Io(error) => error.get_ref().is_some_and(|cause| cause.is::<rustls::Error>()),
        error => matches!(error, Error::Tls(_) | Error::Rustls(_)),
    }
}
