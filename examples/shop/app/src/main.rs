//! A shop of three crates, each with a Sentry project of its own.
//!
//! With `SENTRY_ROUTES` or another DSN variable set, it sends there. Otherwise it starts a receiver
//! on loopback and prints what each project got.

mod report;

use std::process::ExitCode;
use std::time::Duration;

use test_support::FakeSentry;
use tracing::{error, info, instrument};
use tracing_sentry_router::{ConfigError, Router, SentryLayer};
use tracing_subscriber::prelude::*;

#[instrument(fields(user.id = customer), skip(customer))]
fn checkout(customer: u64, product: &str) {
    info!("checkout started");
    let cents = search::find(product);
    if let Err(error) = billing::charge(cents, "tok_4242") {
        // The application logs it, but billing has claimed the type.
        error!(error = &error as &dyn std::error::Error, "payment failed");
        error!(cents, "order abandoned");
    }
}

fn router(receiver: Option<&FakeSentry>) -> Result<Router, ConfigError> {
    let dsn = |project| receiver.map(|receiver| receiver.dsn(project)).unwrap_or_default();
    Router::builder()
        .route("billing", billing::sentry_route(&dsn("billing")))
        .route("search", dsn("search"))
        .fallback(dsn("shop"))
        .release(concat!("shop@", env!("CARGO_PKG_VERSION")))
        .traces_sample_rate(1.0)
        .context_lines(3)
        .env()
        .build()
}

fn main() -> ExitCode {
    let names_a_dsn = |name: &str| {
        ["SENTRY_ROUTES", "SENTRY_DSN", "SENTRY_CONFIG"].iter().any(|start| name.starts_with(start))
    };
    let is_configured = std::env::vars_os()
        .any(|(name, value)| names_a_dsn(&name.to_string_lossy()) && !value.is_empty());
    let receiver = (!is_configured).then(FakeSentry::start);
    let router = match router(receiver.as_ref()) {
        Ok(router) => router,
        Err(error) => {
            eprintln!("{error}");
            return ExitCode::FAILURE;
        }
    };
    tracing_subscriber::registry().with(SentryLayer::routed(&router)).init();

    checkout(7, "teapot");

    let is_delivered = router.flush(Duration::from_secs(30));
    match receiver {
        Some(receiver) => report::print(&receiver, &["shop", "billing", "search"]),
        None => router.stats().iter().for_each(|project| println!("{project}")),
    }
    if is_delivered { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
