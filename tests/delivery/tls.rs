//! HTTPS, against a rustls server with a certificate from a private CA.

use std::path::PathBuf;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use test_support::{FakeSentry, is_child};
use tracing_sentry_router::VerifyErrorKind;

use crate::harness::*;

pub struct TlsSentry {
    pub sentry: FakeSentry,
    pub dsn: String,
    pub ca_file: PathBuf,
    folder: tempfile::TempDir,
}

impl TlsSentry {
    /// The certificate is for `name`, whatever the DSN says.
    pub fn start(name: &str) -> Self {
        let mut ca = CertificateParams::default();
        ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        ca.distinguished_name.push(DnType::CommonName, "Private CA");
        let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([name.to_owned()]).unwrap().signed_by(&key, &ca);
        let key = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
        #[allow(deprecated, reason = "the provider that the crate itself is built with")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config =
            ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config = config.unwrap().with_no_client_auth();
        let config =
            Arc::new(config.with_single_cert(vec![certificate.unwrap().into()], key).unwrap());
        let sentry = FakeSentry::behind(move |socket| {
            Box::new(StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), socket))
        });

        let folder = tempfile::tempdir().unwrap();
        let ca_file = folder.path().join("ca.pem");
        std::fs::write(&ca_file, ca.pem()).unwrap();
        Self { dsn: sentry.dsn("app").replace("http:", "https:"), sentry, ca_file, folder }
    }
}

#[test]
fn a_private_ca_is_trusted_through_ca_certs_where_the_system_has_no_store() {
    if is_child() {
        let builder = app(given("DSN")).ca_certs(given("CA")).max_connections(1);
        assert!(deliver(builder, || errors(5)).1);
        return assert!(rustls::crypto::CryptoProvider::get_default().is_none());
    }
    let server = TlsSentry::start("127.0.0.1");
    let nothing = server.folder.path().join("nothing");

    let mut child = child(&server.dsn);
    finish(
        child
            .env("CA", &server.ca_file)
            .env("SSL_CERT_FILE", &nothing)
            .env("SSL_CERT_DIR", &nothing),
    );

    let connections: Vec<_> =
        server.sentry.project("app").requests.iter().map(|r| r.connection).collect();
    assert_eq!(connections, [0; 5]);
}

#[test]
fn the_systems_roots_are_trusted() {
    if is_child() {
        return assert!(deliver(app(given("DSN")), || errors(1)).1);
    }
    let server = TlsSentry::start("127.0.0.1");

    finish(child(&server.dsn).env("SSL_CERT_FILE", &server.ca_file));

    assert_eq!(server.sentry.project("app").errors().len(), 1);
}

#[test]
fn an_unknown_ca_and_a_wrong_name_are_refused() {
    let (unknown, misnamed) = (TlsSentry::start("127.0.0.1"), TlsSentry::start("other.test"));

    for builder in [app(&unknown.dsn), app(&misnamed.dsn).ca_certs(&misnamed.ca_file)] {
        let error = verify_error(builder);
        assert_eq!(error.kind(), VerifyErrorKind::Tls, "{error}");
        assert!(error.to_string().contains("ca_certs"), "{error}");
    }
}

#[test]
fn a_bad_ca_file_fails_the_build() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("ca.pem");
    for (contents, cause) in [
        (None, "cannot be read"),
        (Some("hello"), "no usable certificate"),
        (
            Some("-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"),
            "no usable certificate",
        ),
        (Some("-----BEGIN CERTIFICATE-----\nAAAA\n"), "not valid PEM"),
    ] {
        contents.inspect(|contents| std::fs::write(&path, contents).unwrap());

        let error = app("https://key@127.0.0.1/1").ca_certs(&path).build().unwrap_err().to_string();

        assert!(error.contains(cause) && error.contains("ca.pem"), "{error}");
    }
}
