//! What the application's logger sees of our requests.

use std::sync::Mutex;

use test_support::{FakeSentry, Reply, in_own_process};
use tracing_sentry_router::Builder;

use crate::harness::*;
use crate::proxy::Proxy;

const KEY: &str = "9f3b7c1de45a86027bd1c93e5fa04862";
const SECRET: &str = "c07e52a9b6d31f84e9a2750cb3d6481f";

struct Recorder(Mutex<String>);

impl log::Log for Recorder {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        *self.0.lock().unwrap() += &format!("{}: {}\n", record.target(), record.args());
    }

    fn flush(&self) {}
}

#[test]
fn a_logger_at_trace_level_never_sees_the_key() {
    static LOG: Recorder = Recorder(Mutex::new(String::new()));
    in_own_process(|| {
        log::set_logger(&LOG).unwrap();
        log::set_max_level(log::LevelFilter::Trace);
        let check = |sentry: &FakeSentry, dsn: &str, adjust: &dyn Fn(Builder) -> Builder| {
            let dsn = dsn.replace(&sentry.key("app"), &format!("{KEY}:{SECRET}"));
            let (router, is_delivered) =
                deliver(adjust(app(dsn).no_proxy("other.test")), || errors(3));
            assert!(is_delivered && router.verify()[0].result().is_ok());

            let auth = &sentry.project("app").requests.pop().unwrap().headers["x-sentry-auth"];
            assert!(auth.contains(KEY) && auth.contains(SECRET));
            let log = std::mem::take(&mut *LOG.0.lock().unwrap());
            assert!(log.contains("ureq_proto"), "the bytes on the wire are no longer logged");
            // They are logged in rows of 16.
            for at in 0..=KEY.len() - 8 {
                assert!(!log.contains(&KEY[at..at + 8]) && !log.contains(&SECRET[at..at + 8]));
            }
        };
        let (tunnel, forwarder) = (Proxy::answering(200), Proxy::refusing_connect(403));
        let sentry = FakeSentry::replying(|request| {
            Reply::Status(200, vec![("Echo", request.headers["x-sentry-auth"].clone())])
        });

        check(&sentry, &sentry.dsn("app"), &|builder| builder);
        check(&sentry, &sentry.dsn("app"), &|builder| builder.http_proxy(&tunnel.url));
        check(&sentry, &sentry.dsn("app"), &|builder| builder.http_proxy(&forwarder.url));
        #[cfg(feature = "rustls")]
        for proxy in ["", &tunnel.url] {
            let tls = crate::tls::TlsSentry::start("127.0.0.1");
            check(&tls.sentry, &tls.dsn, &|it| it.ca_certs(&tls.ca_file).https_proxy(proxy));
        }
    });
}
