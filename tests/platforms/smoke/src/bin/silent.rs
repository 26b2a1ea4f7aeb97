//! For WebAssembly, which has no clock, threads or sockets: each call must return and do nothing.

use std::time::Duration;

use tracing_sentry_router::data::{Feedback, User};
use tracing_sentry_router::{Router, SentryLayer, TraceHeaders, capture_error, capture_feedback};
use tracing_subscriber::prelude::*;

fn main() {
    let dsn = "https://key@sentry.invalid/1";
    let builder = Router::builder().route("ledger", ledger::sentry_route(dsn)).fallback(dsn);
    let builder = builder.traces_sample_rate(1.0).log_filter("info").auto_session_tracking(true);
    let builder = builder.release("silent@1").spotlight("http://localhost:8969/stream").env();
    let router = builder.clone().build().expect("a valid configuration");
    tracing_subscriber::registry().with(SentryLayer::routed(&router)).init();
    let _guard = router.guard();

    let _request = tracing::info_span!("request", sentry.monitor = "nightly").entered();
    tracing_sentry_router::set_tag("region", "eu");
    tracing_sentry_router::set_user(User::default());
    tracing::info!("about to post");
    ledger::post();
    capture_error!(&std::fmt::Error);
    capture_feedback!(Feedback::new("slow"));
    router.start_session();
    router.end_session();
    assert_eq!(tracing_sentry_router::last_event_id(), None);
    assert_eq!(TraceHeaders::current().iter().count(), 0);
    router.reload(builder).expect("a valid configuration");
    assert!(router.flush(Duration::from_secs(1)));
    assert!(router.stats().is_empty());
}
