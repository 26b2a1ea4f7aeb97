//! Decides whom to trust: the bundled roots, the system's, and those of `ca_certs`, all together.

use std::path::Path;

use once_cell::race::OnceBox;
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use ureq::tls::Certificate;

/// The certificates of `ca_certs`.
pub(super) struct ExtraRoots(Vec<Certificate<'static>>);

impl ExtraRoots {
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

    /// These roots and the public ones.
    pub(super) fn all(&self) -> impl Iterator<Item = Certificate<'static>> {
        self.0.iter().cloned().chain(public_roots().iter().map(|der| Certificate::from_der(der)))
    }
}

/// They are read once. A system with no store, or a damaged one, still has the bundled roots.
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
