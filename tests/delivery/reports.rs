//! Client reports.

use test_support::{FakeSentry, PATIENCE, Reply};
use tracing_sentry_router::{Category, Reason};

use crate::harness::*;

#[test]
fn each_project_hears_of_its_own_drops_once() {
    let sentry = FakeSentry::start();
    let builder = app(sentry.dsn("app")).route("other", sentry.dsn("other")).sample_rate(0.0);

    let (router, is_delivered) = deliver(builder, || {
        errors(100);
        tracing::error!(target: "other", "unsampled");
    });
    router.flush(PATIENCE);

    assert!(is_delivered);
    assert_eq!(sentry.project("app").requests.len(), 1);
    assert_eq!(sentry.project("app").reported("sample_rate", "error"), 100);
    assert_eq!(sentry.project("other").reported("sample_rate", "error"), 1);
}

#[test]
fn counts_survive_a_report_that_fails() {
    let (sentry, _) = scripted(vec![Reply::Reset, status(500)]);
    let (router, _) = deliver(app(sentry.dsn("app")).sample_rate(0.0), || errors(2));
    assert!(sentry.project("app").requests.is_empty());

    run(&router, || errors(1));
    router.flush(PATIENCE);

    assert_eq!(sentry.project("app").reported("sample_rate", "error"), 3);
}

#[test]
fn a_report_alone_does_not_hold_a_flush_to_its_deadline() {
    let sentry = FakeSentry::down();
    let began = std::time::Instant::now();

    let (_, is_delivered) = deliver(app(sentry.dsn("app")).sample_rate(0.0), || errors(1));

    assert!(is_delivered && began.elapsed() < PATIENCE / 2);
}

#[test]
fn without_reports_drops_are_still_counted() {
    let (sentry, requests) = scripted(Vec::new());

    let builder = app(sentry.dsn("app")).sample_rate(0.0).send_client_reports(false);
    let (router, _) = deliver(builder, || errors(5));

    assert_eq!(requests(), 0);
    assert_eq!(stats(&router).dropped_for(Category::Error, Reason::SampleRate), 5);
}

#[test]
#[ignore = "takes half a minute"]
fn a_busy_project_reports_without_a_flush() {
    let sentry = FakeSentry::start();
    let router = app(sentry.dsn("app")).sample_rate(0.0).build().unwrap();

    eventually("a report", || {
        std::thread::sleep(BRIEFLY);
        run(&router, || {
            errors(1);
            transactions(1);
        });
        sentry.project("app").reported("sample_rate", "error") > 0
    });

    assert_eq!(sentry.project("app").payloads("client_report").len(), 1);
}
