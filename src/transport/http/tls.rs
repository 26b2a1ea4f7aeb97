//! Decides whom to trust: the bundled roots, the system's, and those of `ca_certs`, all together.

use std::error::Error;
use std::path::Path;

use once_cell::race::OnceBox;
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use ureq::tls::Certificate;
use webpki_root_certs::TLS_SERVER_ROOT_CERTS;

use crate::sys::descriptors::is_out_of_descriptors;

/// The certificates of `ca_certs`.
#[derive(Clone, PartialEq)]
pub(super) struct ExtraRoots(Vec<CertificateDer<'static>>);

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
        Ok(Self(certificates))
    }

    /// These roots and the public ones.
    pub(super) fn all(&self) -> Vec<Certificate<'static>> {
        let extra = self.0.iter().map(|der| Certificate::from_der(der).to_owned());
        let public = system_roots().iter().chain(TLS_SERVER_ROOT_CERTS);
        extra.chain(public.map(|der| Certificate::from_der(der))).collect()
    }
}

/// The system's roots that are not bundled. They are read once, unless that failed for lack of a
/// file descriptor. A system with no store, or a damaged one, has none.
fn system_roots() -> &'static [CertificateDer<'static>] {
    static ROOTS: OnceBox<Vec<CertificateDer<'static>>> = OnceBox::new();
    let read = || {
        let mut found = rustls_native_certs::load_native_certs();
        let mut causes = found.errors.iter().filter_map(|error| error.source()?.downcast_ref());
        if causes.any(is_out_of_descriptors) {
            return Err(());
        }
        found.certs.retain(|root| !TLS_SERVER_ROOT_CERTS.contains(root));
        Ok(Box::new(found.certs))
    };
    ROOTS.get_or_try_init(read).map_or(&[], Vec::as_slice)
}
