//! Helpers that need the crate under test. Those that do not are in `test-support`.
#![allow(dead_code, reason = "each test binary uses some of these")]

mod console;

#[allow(unused_imports, reason = "each test binary uses some of these")]
pub use console::Console;
use serde_json::Value;
use test_support::{FakeSentry, PATIENCE};
use tracing_sentry_router::{Builder, Router, SentryLayer};
use tracing_subscriber::prelude::*;

/// The routes `billing` and `search`, with the project `app` as the fallback.
pub fn shop(sentry: &FakeSentry) -> Builder {
    Router::builder()
        .route("billing", sentry.dsn("billing"))
        .route("search", sentry.dsn("search"))
        .fallback(sentry.dsn("app"))
}

/// Everything goes to the project `app`.
pub fn app(sentry: &FakeSentry) -> Builder {
    Router::builder().fallback(sentry.dsn("app"))
}

/// Runs `work` with the router's layer as this thread's subscriber, and flushes.
pub fn run_on<T>(router: &Router, work: impl FnOnce() -> T) -> T {
    let subscriber = tracing_subscriber::registry().with(SentryLayer::routed(router));
    let result = tracing::subscriber::with_default(subscriber, work);
    flush(router);
    result
}

/// Builds the router, runs `work` on it and flushes.
pub fn run(builder: Builder, work: impl FnOnce()) -> Router {
    let router = builder.build().expect("a valid configuration");
    run_on(&router, work);
    router
}

/// Builds the router and makes its layer the global subscriber, with the `log` bridge. Only for a
/// test in a process of its own.
pub fn install(builder: Builder) -> Router {
    let router = builder.build().expect("a valid configuration");
    tracing_subscriber::registry().with(SentryLayer::routed(&router)).init();
    router
}

#[track_caller]
pub fn flush(router: &Router) {
    assert!(router.flush(PATIENCE), "not everything was delivered: {:?}", router.stats());
}

/// Carries this thread's subscriber into `work`, to run on another thread.
pub fn with_this_subscriber<T, F: FnOnce() -> T + Send>(work: F) -> impl FnOnce() -> T + Send {
    let dispatch = tracing::dispatcher::get_default(Clone::clone);
    move || tracing::dispatcher::with_default(&dispatch, work)
}

/// The single element of a list.
#[track_caller]
pub fn only(mut payloads: Vec<Value>) -> Value {
    assert_eq!(payloads.len(), 1, "expected exactly one of {payloads:#?}");
    payloads.remove(0)
}

/// The text under `key` in each element of a JSON array, which may be absent.
pub fn texts(list: &Value, key: &str) -> Vec<String> {
    let items = list.as_array().into_iter().flatten();
    items.map(|item| item[key].as_str().unwrap_or_default().to_owned()).collect()
}

/// The messages of an error's breadcrumbs.
pub fn crumbs(error: &Value) -> Vec<String> {
    texts(&error["breadcrumbs"]["values"], "message")
}

/// The names of a transaction's child spans.
pub fn span_names(transaction: &Value) -> Vec<String> {
    texts(&transaction["spans"], "description")
}

/// The child span with this name.
#[track_caller]
pub fn span_named(transaction: &Value, name: &str) -> Value {
    let spans = transaction["spans"].as_array().unwrap().iter();
    only(spans.filter(|span| span["description"] == name).cloned().collect())
}

/// The `trace` context of an error or transaction.
pub fn trace(payload: &Value) -> &Value {
    &payload["contexts"]["trace"]
}

/// Runs a future on a tokio runtime that uses only this thread.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}
