//! Installs one of the subscribers that are compared.

use sentry::integrations::tracing::{BreadcrumbLayer, ErrorLayer, SpanLayer};
use test_support::PATIENCE;
use tracing::Level;
use tracing_sentry_router::{Builder, Route, Router, SentryLayer};
use tracing_subscriber::filter::{LevelFilter, Targets, filter_fn};
use tracing_subscriber::layer::Identity;
use tracing_subscriber::{prelude::*, registry};

/// Waits until all that was logged has been sent.
pub type Flush = Box<dyn Fn() + Send + Sync>;

/// `billing` has the project that counts, and also takes `ServerLayer`'s span, so that a request is one
/// transaction as it is with the official SDK. The other routes are never used.
pub fn routes(count: usize, dsn: &str) -> Builder {
    let other = |builder: Builder, number| {
        builder.route(format!("crate_{number}"), format!("{dsn}{number}"))
    };
    (1..count).fold(
        Router::builder()
            .route("billing", Route::new(dsn).targets(["billing", "tracing_sentry_router"])),
        other,
    )
}

pub fn install(subject: &str, dsn: &str, rate: f64) -> Flush {
    let ours = |builder: Builder| -> Flush {
        let router = builder.traces_sample_rate(rate).build().expect("valid routes");
        registry().with(SentryLayer::routed(&router)).init();
        Box::new(move || assert!(router.flush(PATIENCE)))
    };
    match subject {
        "floor" => registry().with(Identity::new()).init(),
        "without" => registry()
            .with(Identity::new().with_filter(Targets::new().with_target("billing", Level::INFO)))
            .init(),
        "official" => return official(dsn, rate),
        "ours" => return ours(routes(3, dsn)),
        "ours-keeping" => return ours(routes(3, dsn).keep_failed_traces(true)),
        "ours-30" => return ours(routes(30, dsn)),
        "ours-off" => return ours(Router::builder()),
        "ours-1" => return ours(routes(1, dsn)),
        "ours-1000" => return ours(routes(1000, dsn)),
        other => panic!("no subject `{other}`"),
    }
    Box::new(|| ())
}

/// Set up to send what ours sends by default: no logs, and a stack trace with each error.
fn official(dsn: &str, rate: f64) -> Flush {
    let options = sentry::ClientOptions::new().dsn(dsn).traces_sample_rate(rate as f32);
    let client = sentry::init(options.attach_stacktrace(true));
    let below_error = filter_fn(|metadata| {
        metadata.is_event() && [Level::INFO, Level::WARN].contains(metadata.level())
    });
    registry()
        .with(SpanLayer::new().with_filter(LevelFilter::INFO))
        .with(BreadcrumbLayer::new().with_filter(below_error.with_max_level_hint(Level::INFO)))
        .with(ErrorLayer::new().with_filter(LevelFilter::ERROR))
        .init();
    Box::new(move || assert!(client.flush(Some(PATIENCE))))
}
