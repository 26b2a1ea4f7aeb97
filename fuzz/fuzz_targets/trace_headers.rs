//! `sentry-trace` on the first line and `baggage` after it, from span fields to the wire.
#![no_main]

use std::io;
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use serde_json::Value;
use tracing_sentry_router::transport::{Request, Response, Transport};
use tracing_sentry_router::{Router, SentryLayer};
use tracing_subscriber::prelude::*;

static SENT: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

struct Collect;

impl Transport for Collect {
    fn send(&self, request: &Request<'_>) -> io::Result<Response> {
        SENT.lock().unwrap().push(request.envelope().into_owned());
        Ok(Response::new(200))
    }
}

static ROUTER: LazyLock<Router> = LazyLock::new(|| {
    let builder = Router::builder().fallback("http://key@o1.sentry.test/1").transport(Collect);
    let router = builder.traces_sample_rate(0.5).send_client_reports(false).build().unwrap();
    tracing_subscriber::registry().with(SentryLayer::routed(&router)).init();
    router
});

libfuzzer_sys::fuzz_target!(|input: &str| {
    let router = &*ROUTER;
    let (trace, baggage) = input.split_once('\n').unwrap_or((input, ""));
    tracing::info_span!("request", sentry.trace = trace, sentry.baggage = baggage)
        .in_scope(|| tracing::error!("failed"));
    assert!(router.flush(Duration::from_secs(60)));

    let sent = std::mem::take(&mut *SENT.lock().unwrap());
    assert!(matches!(sent.len(), 1 | 2), "an error, and a transaction if it is sampled");
    for envelope in sent {
        let lines = envelope.trim_ascii_end().split(|&byte| byte == b'\n');
        let lines: Vec<Value> = lines.map(|line| serde_json::from_slice(line).unwrap()).collect();
        let [header, _, payload] = &lines[..] else { panic!("not one item") };
        let trace_id = &payload["contexts"]["trace"]["trace_id"];
        assert_eq!(trace_id.as_str().map(str::len), Some(32));
        assert!(header["trace"].is_null() || header["trace"]["trace_id"] == *trace_id);
    }
});
