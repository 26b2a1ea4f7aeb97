//! What a request looks like, and what the client holds on to between requests.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use test_support::{Envelope, FakeSentry, PATIENCE, in_own_process};
use tracing_sentry_router::transport::{Request, Response, Transport};
use tracing_sentry_router::{Category, Reason};

use crate::harness::*;

#[test]
fn a_request_is_authenticated_and_compressed() {
    let sentry = FakeSentry::start();
    deliver(app(sentry.dsn("app").replace('@', ":hush@")), || errors(1));

    let request = &sentry.project("app").requests[0];
    let client = concat!("tracing-sentry-router/", env!("CARGO_PKG_VERSION"));
    let key = sentry.key("app");
    assert_eq!(
        request.headers["x-sentry-auth"],
        format!(
            "Sentry sentry_key={key}, sentry_version=7, sentry_client={client}, sentry_secret=hush"
        )
    );
    assert_eq!(request.headers["user-agent"], client);
    assert_eq!(request.headers["content-type"], "application/x-sentry-envelope");
    assert_eq!(request.headers["content-encoding"], "gzip");
    assert_eq!(request.envelope.header["sdk"]["name"], "tracing-sentry-router");
}

#[test]
fn a_transaction_of_ten_spans_shrinks_to_a_third() {
    let sentry = FakeSentry::start();
    deliver(app(sentry.dsn("app")), || {
        let _request = tracing::info_span!(target: "app", "request").entered();
        (0..10).for_each(|step| drop(tracing::info_span!(target: "app", "step", step)));
    });

    let request = &sentry.project("app").requests[0];
    let (wire, plain) = (request.wire_bytes, request.envelope.bytes.len());
    assert!(wire * 3 <= plain, "{wire} of {plain} bytes");
}

#[test]
fn sent_at_is_the_time_of_sending_not_of_queueing() {
    let sentry = FakeSentry::down();
    let router = app(sentry.dsn("app")).build().unwrap();
    run(&router, || errors(1));
    assert!(!router.flush(BRIEFLY));

    let came_up = SystemTime::now();
    sentry.come_up();
    assert!(router.flush(PATIENCE));

    let sent_at = &sentry.project("app").requests[0].envelope.header["sent_at"];
    // The official types read a timestamp in this form.
    let stamped = serde_json::json!({ "timestamp": sent_at.as_str().unwrap() });
    let stamped: sentry_types::protocol::v7::Breadcrumb = serde_json::from_value(stamped).unwrap();
    assert!(stamped.timestamp + BRIEFLY / 2 >= came_up);
}

#[test]
fn requests_share_a_connection() {
    let sentry = FakeSentry::start();
    deliver(app(sentry.dsn("app")).max_connections(1), || errors(20));

    let connections: Vec<_> = sentry.project("app").requests.iter().map(|r| r.connection).collect();
    assert_eq!(connections, [0; 20]);
}

#[test]
fn our_own_http_logging_is_not_exported() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let builder = app(sentry.dsn("app")).fallback(sentry.dsn("app"));
        let router = install(builder.filter("trace").event_filter("trace").log_filter("trace"));
        assert!(log::log_enabled!(target: "ureq::run", log::Level::Debug));

        errors(1);
        (0..3).for_each(|_| assert!(router.flush(PATIENCE)));

        let inbox = sentry.project("app");
        assert_eq!((inbox.errors().len(), inbox.batched("log").len()), (1, 1));
        assert_eq!(inbox.requests.len(), 2);
    });
}

#[test]
#[cfg(target_os = "linux")]
fn an_idle_project_holds_no_thread_or_socket_and_wakes_again() {
    in_own_process(|| {
        let open_files = || std::fs::read_dir("/proc/self/fd").unwrap().count();
        let sentry = FakeSentry::start();
        let router = install(app(sentry.dsn("app")));
        assert!(router.flush(PATIENCE));
        assert_eq!(our_threads(), [""; 0]);
        let files_before = open_files();

        for round in 1..=2 {
            errors(10);
            assert!(router.flush(PATIENCE));
            assert_eq!(sentry.project("app").errors().len(), 10 * round);
            assert!(our_threads().contains(&"sentry-sender".to_owned()));
            eventually("no thread", || our_threads().is_empty());
            eventually("no socket", || open_files() <= files_before);
        }
    });
}

#[test]
fn queued_data_outlives_the_router() {
    let gate = Gate::default();
    let sentry = gate.server();
    run(&app(sentry.dsn("app")).shutdown_timeout(BRIEFLY).build().unwrap(), || errors(10));

    gate.open();

    sentry.wait_for("app", |inbox| inbox.errors().len() == 10);
}

#[test]
fn debug_tells_what_is_sent_and_hides_the_key() {
    let Some(stderr) = in_own_process(|| {
        let (sentry, _) = scripted(vec![limit(200, "60:transaction")]);
        deliver(app(sentry.dsn("app")).debug(true), || errors(1));
    }) else {
        return;
    };

    for expected in
        ["sending directly", "sent 1 error in", "limits transaction for 60s", "error: 1 sent"]
    {
        assert!(stderr.contains(expected), "no `{expected}` in {stderr}");
    }
    assert!(!stderr.contains("5ec2e7"));
}

struct Custom<F>(F);

impl<F: Fn(&Request<'_>) -> io::Result<Response> + Send + Sync + 'static> Transport for Custom<F> {
    fn send(&self, request: &Request<'_>) -> io::Result<Response> {
        self.0(request)
    }
}

const UNREAL_DSN: &str = "https://0123456789abcdef@sentry.test/prefix/7";

#[test]
fn a_custom_transport_gets_retries_and_sets_limits() {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let record = seen.clone();
    let transport = Custom(move |request: &Request<'_>| {
        let has_key = request.headers().any(|(_, value)| value.contains("0123456789abcdef"));
        assert!(has_key && !format!("{request:?}").contains("0123456789abcdef"));
        assert_eq!(request.url(), "https://sentry.test/prefix/api/7/envelope/");
        assert_eq!(request.body()[..2], [0x1f, 0x8b]);
        let mut seen = record.lock().unwrap();
        seen.push(Envelope::parse(request.envelope().into_owned()).unwrap());
        match seen.len() {
            1 => Err(io::ErrorKind::ConnectionReset.into()),
            _ => Ok(Response::new(200).header("x-SENTRY-rate-limits", "60:error")),
        }
    });

    let (router, is_delivered) = deliver(app(UNREAL_DSN).transport(transport), || errors(1));
    run(&router, || errors(1));

    assert!(is_delivered);
    let seen = seen.lock().unwrap();
    assert_eq!(seen[0].items[0].payload, seen[1].items[0].payload);
    assert_eq!(stats(&router).dropped_for(Category::Error, Reason::RateLimitBackoff), 1);
}

#[test]
fn a_transport_that_panics_loses_one_envelope() {
    let transport = Custom(|request: &Request<'_>| {
        assert!(!String::from_utf8_lossy(&request.envelope()).contains("\"error 1\""));
        Ok(Response::new(200))
    });

    let (router, is_delivered) = deliver(app(UNREAL_DSN).transport(transport), || errors(3));

    assert!(!is_delivered);
    assert_eq!(
        stats(&router).to_string(),
        "https://sentry.test/prefix/7\n  error: 2 sent, 1 dropped (1 internal_sdk_error)"
    );
}

#[test]
fn transactions_arrive_without_a_flush() {
    let sentry = FakeSentry::start();
    let router = app(sentry.dsn("app")).build().unwrap();

    for round in 1..=2 {
        run(&router, || transactions(3));
        sentry.wait_for("app", |inbox| inbox.transactions().len() == 3 * round);
    }
}
