use test_support::{FakeSentry, in_own_process};
use tracing::{error, info, info_span};
use tracing_sentry_router::{Route, Router, set_flag, set_tag};

use crate::common::{crumbs, flush, install, only, run, shop, span_names, trace};

#[test]
fn the_field_on_an_event_beats_its_target_and_is_not_sent() {
    let sentry = FakeSentry::start();
    run(shop(&sentry), || {
        error!(target: "billing", { sentry.route = "search" }, "moved");
        error!(target: "billing", { sentry.route = %"fallback" }, "to the fallback");
        error!(target: "billing", { sentry.route = "off" }, "silenced");
    });
    assert!(only(sentry.project("search").errors()).get("extra").is_none());
    assert_eq!(sentry.project("app").messages(), ["to the fallback"]);
    assert!(sentry.project("billing").requests.is_empty());
}

#[test]
fn the_nearest_span_with_the_field_decides_for_everything_inside() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).traces_sample_rate(1.0), || {
        let _outer = info_span!("outer", sentry.route = "billing").entered();
        info_span!(target: "search", "lookup").in_scope(|| error!(target: "search", "pinned"));
        info_span!("private", sentry.route = "off").in_scope(|| {
            error!("silenced");
            info_span!("again", sentry.route = "search").in_scope(|| error!("nearest"));
        });
    });
    assert_eq!(sentry.project("billing").messages(), ["pinned"]);
    assert_eq!(span_names(&only(sentry.project("billing").transactions())), ["lookup"]);
    assert_eq!(crumbs(&only(sentry.project("search").errors())), ["pinned"]);
    assert!(sentry.project("app").requests.is_empty());
}

#[test]
fn a_span_can_claim_callsites_that_were_disabled_before() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(Router::builder().route("billing", sentry.dsn("billing")));
        let fail = |message: &str| error!(target: "unrouted", "{message}");
        fail("before");
        info_span!(target: "unrouted", "job", sentry.route = "billing").in_scope(|| fail("inside"));
        fail("after");
        flush(&router);
        assert_eq!(sentry.project("billing").messages(), ["inside"]);
    });
}

#[test]
fn an_unknown_name_is_counted_warned_of_once_and_ignored() {
    let stderr = in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = run(shop(&sentry), || {
            error!(target: "billing", { sentry.route = sentry.dsn("search") }, "a DSN");
            error!(target: "billing", { sentry.route = "serach" }, "a typo");
        });
        assert_eq!(sentry.project("billing").messages(), ["a DSN", "a typo"]);
        assert_eq!(router.routes().unknown_names(), 2);
    });
    if let Some(stderr) = stderr {
        assert_eq!(stderr.matches("`sentry.route` names no route").count(), 1, "{stderr}");
        assert!(!stderr.contains(&FakeSentry::start().key("any")[..6]), "{stderr}");
    }
}

#[test]
fn an_isolated_route_neither_gets_nor_gives_context() {
    let sentry = FakeSentry::start();
    let vendor = Route::new(sentry.dsn("vendor")).isolated(true).release("vendor@3");
    let router = shop(&sentry)
        .route("vendor", vendor)
        .release("shop@1")
        .traces_sample_rate(1.0)
        .build()
        .unwrap();
    router.set_tag("ours", "router");
    crate::common::run_on(&router, || {
        let _request = info_span!("our_request", our_field = 1, user.id = "our_user").entered();
        set_flag("our_flag", true);
        info!("our crumb");
        info_span!(target: "vendor", "their_call", their_field = 2, user.email = "their@example.com").in_scope(|| {
            set_tag("their_tag", "x");
            info!(target: "vendor", { flags.their_flag = true }, "their crumb");
            error!(target: "vendor", "their error");
            error!("an error in a callback");
        });
    });
    let everything = |project: &str| {
        let requests = sentry.project(project).requests;
        requests
            .iter()
            .map(|request| String::from_utf8_lossy(&request.envelope.bytes).into_owned())
            .collect::<String>()
    };
    for ours in ["our_", "our crumb", "\"ours\"", "shop@1", &sentry.key("app")] {
        assert!(!everything("vendor").contains(ours), "the vendor got {ours}");
    }
    for theirs in ["their", "vendor@3", &sentry.key("vendor")] {
        assert!(!everything("app").contains(theirs), "the app got {theirs}");
    }
    let (theirs, ours) =
        (only(sentry.project("vendor").errors()), only(sentry.project("app").errors()));
    assert_eq!(crumbs(&theirs), ["their crumb"]);
    assert_eq!(theirs["extra"]["their_field"], 2);
    assert_eq!(crumbs(&ours), ["our crumb"]);
    assert_eq!(ours["user"]["id"], "our_user");
    assert_eq!(trace(&theirs)["trace_id"], trace(&ours)["trace_id"]);
}
