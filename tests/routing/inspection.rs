use test_support::{FakeSentry, Reply, in_own_process};
use tracing::{Level, error, info, info_span, warn};
use tracing_sentry_router::{Route, Router, VerifyErrorKind};

use crate::common::{crumbs, install, only, run_on, shop};

fn configured() -> Router {
    let billing = Route::new("https://s3cret@sentry.invalid/1")
        .targets(["billing", "ledger_*"])
        .log_filter("warn")
        .traces_sample_rate(0.5);
    Router::builder()
        .route("billing", billing.release("billing@2"))
        .route("sqlx", "inherit")
        .route("noisy", "off")
        .build()
        .unwrap()
}

#[test]
fn explain_gives_the_route_the_rule_and_what_the_record_becomes() {
    let expected = "\
ledger_core::post at WARN
  route: `billing`, as `ledger_*` is the longest entry that matches
  project: https://sentry.invalid/1
  error: no, by `event_filter`
  breadcrumb: yes
  log: yes
  metric: no, by `metric_filter`
  span: yes, at `traces_sample_rate` 0.5";
    assert_eq!(configured().explain("ledger-core::post", Level::WARN).to_string(), expected);
}

#[test]
fn explain_says_why_a_record_is_dropped() {
    let router = configured();
    let reason = |target, level| {
        router.explain(target, level).to_string().lines().last().unwrap().trim().to_owned()
    };
    assert_eq!(
        reason("other", Level::ERROR),
        "dropped: no entry matches, and there is no fallback"
    );
    assert_eq!(reason("noisy", Level::ERROR), "dropped: the route is `off`, or its DSN is empty");
    assert_eq!(reason("sqlx", Level::ERROR), "dropped: there is no fallback");
    assert_eq!(reason("billing", Level::DEBUG), "dropped: `filter` is `info`");
    router.set_enabled(false);
    assert!(reason("billing", Level::ERROR).contains("switched off"));
}

#[test]
fn explain_agrees_with_what_is_sent() {
    let sentry = FakeSentry::start();
    let router = shop(&sentry)
        .event_filter("error,search=warn")
        .breadcrumb_filter("billing=info")
        .log_filter("search=info")
        .build()
        .unwrap();
    run_on(&router, || {
        let _request = info_span!("request").entered();
        warn!(target: "billing", "billing");
        warn!(target: "search", "search");
    });
    let trail = crumbs(&only(sentry.project("search").errors()));
    for target in ["billing", "search"] {
        let (explanation, inbox) = (router.explain(target, Level::WARN), sentry.project(target));
        assert_eq!(explanation.is_error(), !inbox.errors().is_empty());
        assert_eq!(explanation.is_log(), !inbox.batched("log").is_empty());
        assert_eq!(explanation.is_breadcrumb(), trail.iter().any(|crumb| crumb == target));
        assert!(!explanation.is_span() && !explanation.is_metric());
    }
}

#[test]
fn the_table_lists_every_route_and_no_key() {
    let expected = "\
ROUTE    TARGETS            DESTINATION               FILTER  NOTES
billing  billing, ledger_*  https://sentry.invalid/1  info    production, billing@2, traces 0.5, not matched yet
sqlx     sqlx               inherit                   info    not matched yet
noisy    noisy              off                       info    not matched yet";
    in_own_process(|| {
        let router = configured();
        assert_eq!(router.routes().to_string(), expected);
        assert!(
            !format!("{router:?} {:?} {:?}", router.routes(), router.stats()).contains("s3cret")
        );
    });
}

#[test]
fn routes_that_nothing_matched_are_reported() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(
            shop(&sentry)
                .route("maill", sentry.dsn("mail"))
                .route("legacy", "off")
                .route("tenant", sentry.dsn("tenant")),
        );
        info!(target: "billing::ledger", "posted");
        log::info!(target: "legacy", "bridged");
        info!(sentry.route = "tenant", "by name");
        error!(target: "mail", "the route has a typo");
        assert_eq!(router.routes().unmatched().collect::<Vec<_>>(), ["search", "maill"]);
    });
}

#[test]
fn verify_reports_each_project_once_with_the_cause_of_a_failure() {
    let sentry = FakeSentry::replying(|request| match request.project.as_str() {
        "search" => Reply::Status(403, Vec::new()),
        "mail" => Reply::Status(429, vec![("Retry-After", "30".to_owned())]),
        _ => Reply::OK,
    });
    let builder =
        shop(&sentry).route("ledger", sentry.dsn("billing")).route("mail", sentry.dsn("mail"));
    let router = builder
        .route("muted", Route::new(sentry.dsn("muted")).enabled(false))
        .sample_rate(0.0)
        .build()
        .unwrap();

    let results = router.verify();

    let summary = |result: &tracing_sentry_router::Verification| {
        (
            result.routes().collect::<Vec<_>>().join(","),
            result.result().err().map(|error| error.kind()),
        )
    };
    let expected = [
        ("billing,ledger", None),
        ("search", Some(VerifyErrorKind::KeyRefused)),
        ("mail", Some(VerifyErrorKind::RateLimited)),
        ("fallback", None),
    ];
    assert_eq!(
        results.iter().map(summary).collect::<Vec<_>>(),
        expected.map(|(routes, kind)| (routes.to_owned(), kind))
    );
    assert_eq!(
        only(sentry.project("billing").errors())["event_id"],
        results[0].result().unwrap().to_string()
    );
    assert!(!results[1].to_string().contains(&sentry.key("search")), "{}", results[1]);
}
