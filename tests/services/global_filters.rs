use test_support::{FakeSentry, in_own_process};
use tracing::{Level, error};
use tracing_sentry_router::tower::ServerLayer;
use tracing_sentry_router::{Builder, Route, Router, SentryLayer};
use tracing_subscriber::{EnvFilter, prelude::*, registry};

use crate::common::{Console, flush, shop};
use crate::handlers::{drive, service};
use crate::{error_counts, statuses};

fn install(builder: Builder, filter: &str, console: &Console) -> Router {
    let router = builder.build().unwrap();
    registry()
        .with(EnvFilter::new(filter))
        .with(console.layer())
        .with(SentryLayer::routed(&router))
        .init();
    router
}

fn server_layer_works_under(filter: &str) {
    in_own_process(|| {
        let (sentry, console) = (FakeSentry::start(), Console::default());
        let router = install(shop(&sentry).traces_sample_rate(1.0), filter, &console);
        drive(service().layer(ServerLayer::new()), &["/visit/ada", "/visit/nobody", "/plain"], &[]);
        flush(&router);
        let errors = sentry.project("billing").errors();
        assert_eq!([&errors[0]["user"]["id"], &errors[0]["request"]["method"]], ["ada", "GET"]);
        assert!(errors[1]["user"].is_null());
        assert_eq!(error_counts(&sentry), [2, 0, 1]);
        assert_eq!(statuses(&sentry, "app"), ["ok", "ok", "internal_error"]);
        let lines = console.lines().join("\n");
        assert!(lines.contains("visited") && !lines.contains("sentry."), "{lines}");
    });
}

#[test]
fn the_server_layer_works_under_a_filter_that_names_other_crates() {
    server_layer_works_under("billing=debug,search=debug,tower_http=debug");
}

#[test]
fn the_server_layer_works_under_a_filter_for_errors_alone() {
    server_layer_works_under("error");
}

#[test]
fn the_server_layer_adds_nothing_of_sentrys_to_a_console_that_shows_it() {
    server_layer_works_under("info");
}

fn warnings(stderr: &str) -> Vec<&str> {
    stderr.lines().filter(|line| line.starts_with("tracing-sentry-router: warning")).collect()
}

#[test]
fn a_filter_that_hides_a_routes_errors_or_queries_is_warned_of_once_and_explained() {
    let stderr = in_own_process(|| {
        let sentry = FakeSentry::start();
        let builder = shop(&sentry)
            .route("sqlx", Route::new("inherit").filter("debug"))
            .route("acme_*", sentry.dsn("acme"));
        let router = install(builder, "search=info,sqlx=info,acme_mail=info", &Console::default());
        for _ in 0..2 {
            error!(target: "billing", "hidden");
            error!(target: "acme_mail", "seen");
            error!(target: "acme_pay", "hidden");
        }
        let explanation = router.explain("billing", Level::ERROR);
        assert!(!explanation.is_error() && router.explain("search", Level::ERROR).is_error());
        assert!(
            explanation
                .to_string()
                .contains("a filter on the subscriber hides it; add `billing=error`")
        );
        assert!(!router.explain("sqlx::query", Level::DEBUG).is_breadcrumb());
        flush(&router);
    });
    let Some(stderr) = stderr else { return };
    let [billing, sqlx, family] = warnings(&stderr)[..] else { panic!("{stderr}") };
    assert!(billing.contains("route `billing`: a filter on the subscriber hides its errors"));
    assert!(sqlx.contains("route `sqlx`") && sqlx.contains("add `sqlx::query=debug`"));
    assert!(family.contains("route `acme_*`") && family.contains("add `acme_pay=error`"));
}

#[test]
fn a_filter_that_hides_no_routes_errors_is_not_warned_of() {
    let stderr = in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(
            shop(&sentry).route("noisy", "off"),
            "billing=warn,search=debug",
            &Console::default(),
        );
        drive(service().layer(ServerLayer::new()), &["/explains", "/only-logs"], &[]);
        error!(target: "noisy", "nobody wants this");
        flush(&router);
    });
    assert!(stderr.is_none_or(|stderr| warnings(&stderr).is_empty()));
}

#[test]
fn a_failure_whose_request_a_filter_hides_is_sent_with_a_warning() {
    let stderr = in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(shop(&sentry), "info", &Console::default());
        drive(
            service().layer(tower_http::trace::TraceLayer::new_for_http()),
            &["/pay/500", "/pay/500"],
            &[],
        );
        flush(&router);
        assert_eq!(error_counts(&sentry), [0, 0, 2]);
    });
    let Some(stderr) = stderr else { return };
    assert!(
        matches!(warnings(&stderr)[..], [only] if only.contains("add `tower_http=debug`")),
        "{stderr}"
    );
}

#[test]
fn records_from_an_older_log_bridge_are_routed() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = shop(&sentry).build().unwrap();
        tracing::subscriber::set_global_default(registry().with(SentryLayer::routed(&router)))
            .unwrap();
        tracing_log_01::LogTracer::init().unwrap();
        log::error!(target: "billing::ledger", "declined");
        flush(&router);
        assert_eq!(sentry.project("billing").messages(), ["declined"]);
    });
}

#[test]
fn a_failure_goes_to_its_handler_though_a_filter_hides_the_handlers_span() {
    let stderr = in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(shop(&sentry), "error", &Console::default());
        drive(service().layer(ServerLayer::new()), &["/pay/500", "/pay/503", "/plain"], &[]);
        flush(&router);
        assert_eq!(error_counts(&sentry), [2, 0, 1]);
    });
    assert!(stderr.is_none_or(|stderr| warnings(&stderr).is_empty()));
}

#[test]
fn a_filter_that_hides_a_handlers_span_before_the_layer_is_asked_is_warned_of() {
    let stderr = in_own_process(|| {
        let router = shop(&FakeSentry::start()).flush_on_exit(false).build().unwrap();
        registry().with(SentryLayer::routed(&router)).with(EnvFilter::new("warn")).init();
        drive(service().layer(ServerLayer::new()), &["/pay/200", "/pay/200"], &[]);
    });
    let Some(stderr) = stderr else { return };
    assert!(
        matches!(warnings(&stderr)[..], [only] if only.contains("after that filter")),
        "{stderr}"
    );
}
