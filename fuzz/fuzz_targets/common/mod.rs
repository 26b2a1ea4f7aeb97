//! A router that keeps what it sends, as the global subscriber.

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
    let builder = builder.traces_sample_rate(0.5).attach_stacktrace(false).max_breadcrumbs(0);
    let router = builder.send_client_reports(false).build().unwrap();
    tracing_subscriber::registry().with(SentryLayer::routed(&router)).init();
    router
});

/// The lines of each envelope that `log` causes.
pub fn envelopes(log: impl FnOnce()) -> Vec<Vec<Value>> {
    let router = &*ROUTER;
    log();
    assert!(router.flush(Duration::from_secs(60)));
    let parse = |envelope: Vec<u8>| {
        let lines = envelope.trim_ascii_end().split(|&byte| byte == b'\n');
        lines.map(|line| serde_json::from_slice(line).unwrap()).collect()
    };
    std::mem::take(&mut *SENT.lock().unwrap()).into_iter().map(parse).collect()
}
