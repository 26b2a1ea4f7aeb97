use std::panic::catch_unwind;

use test_support::{FakeSentry, in_own_process};
use tracing::{error, info_span};
use tracing_sentry_router::{Builder, Route, Router, last_event_id, set_context, set_tag};

use crate::common::{
    app, block_on, crumbs, flush, install, only, run, run_on, shop, span_names, trace,
};
use crate::{mentions, set_all};

fn with_partner(sentry: &FakeSentry) -> Builder {
    app(sentry).route("partner", Route::new(sentry.dsn("partner")).isolated(true))
}

fn panic_of(sentry: &FakeSentry, project: &str) -> String {
    only(sentry.project(project).errors())["exception"]["values"][0]["value"].to_string()
}

#[test]
fn a_runtime_that_is_off_does_not_swallow_the_panic_of_a_task() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(app(&sentry).route("tokio", "off"));
        block_on(async { tokio::spawn(async { panic!("in a task") }).await }).unwrap_err();
        flush(&router);
        assert!(panic_of(&sentry, "app").contains("in a task"));
    });
}

#[test]
fn an_isolated_library_gets_its_own_panic_and_not_that_of_the_hosts_closure() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(with_partner(&sentry));
        catch_unwind(|| partner::in_span("", || panic!("the host's fault"))).unwrap_err();
        catch_unwind(|| partner::in_span("", partner::panic)).unwrap_err();
        flush(&router);
        assert!(panic_of(&sentry, "app").contains("the host's fault"));
        assert!(panic_of(&sentry, "partner").contains("the partner's own fault"));
    });
}

#[test]
fn direct_calls_act_for_their_caller_whichever_span_is_current() {
    let sentry = FakeSentry::start();
    run(with_partner(&sentry).traces_sample_rate(1.0), || {
        let _request = info_span!("request").entered();
        partner::in_span("", || set_all("hosts"));
        partner::set_all("theirs");
        error!("failed");
        let hosts = last_event_id();
        assert_eq!(partner::last_event_id(), None);
        partner::fail("failed");
        assert_eq!(partner::in_span("", last_event_id), hosts);
        assert!(partner::last_event_id().is_some_and(|id| Some(id) != hosts));
    });
    for (project, own, other) in [("app", "hosts", "theirs"), ("partner", "theirs", "hosts")] {
        let error = only(sentry.project(project).errors());
        assert_eq!([&error["user"]["id"], &error["tags"][own]], [own, "set"]);
        assert_eq!(crumbs(&error), [own]);
        assert_eq!(sentry.project(project).envelopes("attachment").len(), 1);
        assert!(!mentions(&sentry, project, other), "{project}");
    }
}

#[test]
fn a_library_that_is_off_sets_nothing_and_silences_no_callback() {
    let sentry = FakeSentry::start();
    run(app(&sentry).route("partner", "off"), || {
        let _request = info_span!("request").entered();
        partner::in_span("", || set_all("hosts"));
        partner::set_all("theirs");
        error!("failed");
    });
    assert_eq!(only(sentry.project("app").errors())["user"]["id"], "hosts");
    assert!(!mentions(&sentry, "app", "theirs"));
}

#[test]
fn the_hosts_http_client_is_the_hosts_in_an_isolated_librarys_span() {
    use tower::{Layer, ServiceExt};
    let sentry = FakeSentry::start();
    run(with_partner(&sentry).traces_sample_rate(1.0), || {
        let _request = info_span!("request").entered();
        let answer = tower::service_fn(|_| async { Ok::<_, ()>(axum::http::Response::new(())) });
        let client = tracing_sentry_router::tower::ClientLayer::new().layer(answer);
        let request = axum::http::Request::get("http://hosts.invalid/").body(()).unwrap();
        partner::in_span("", || block_on(client.oneshot(request))).unwrap();
        partner::fail("failed");
    });
    assert!(
        mentions(&sentry, "app", "hosts.invalid") && !mentions(&sentry, "partner", "hosts.invalid")
    );
}

#[test]
fn a_host_spans_fingerprint_and_level_do_not_reach_an_isolated_route() {
    let sentry = FakeSentry::start();
    run(with_partner(&sentry), || {
        info_span!("request", sentry.fingerprint = "hosts", sentry.level = "fatal")
            .in_scope(|| partner::fail("failed"));
    });
    assert_eq!(only(sentry.project("partner").errors())["level"], "error");
    assert!(!mentions(&sentry, "partner", "hosts"));
}

#[test]
fn a_routes_own_scrub_rules_cover_its_names_and_tags_in_other_projects() {
    let sentry = FakeSentry::start();
    let strict = Route::new(sentry.dsn("strict"))
        .scrub_values(["regex:acct-\\d+"])
        .extra_scrub_keys(["iban"]);
    run(shop(&sentry).route(module_path!(), strict).traces_sample_rate(1.0), || {
        let _span =
            info_span!("pay", sentry.name = "pay acct-17", tags.account = "acct-17").entered();
        set_tag("owner", "acct-17");
        set_tag("iban", "acct");
        set_context("bank", [("account", "acct-17")]);
        error!(target: "billing", "declined");
        info_span!(target: "search", "find").in_scope(|| error!(target: "search", "no index"));
    });
    assert_eq!(only(sentry.project("billing").errors())["transaction"], "pay [Filtered]");
    for project in ["billing", "search", "strict"] {
        assert!(!mentions(&sentry, project, "acct"), "{project}");
    }
}

#[test]
fn each_mirrors_envelopes_carry_its_own_key() {
    let sentry = FakeSentry::start();
    let mirrors = format!("{}|{}", sentry.dsn("one"), sentry.dsn("two"));
    run(Router::builder().fallback(mirrors).traces_sample_rate(1.0), || {
        info_span!("request").in_scope(|| error!("failed"))
    });
    for (project, other) in [("one", "two"), ("two", "one")] {
        let inbox = sentry.project(project);
        for kind in ["event", "transaction"] {
            assert_eq!(inbox.envelopes(kind)[0].header["trace"]["public_key"], sentry.key(project));
        }
        assert!(!mentions(&sentry, project, &sentry.key(other)));
    }
}

#[test]
fn a_span_opened_while_consent_was_off_is_not_sent() {
    for lifecycle in [
        tracing_sentry_router::TraceLifecycle::Static,
        tracing_sentry_router::TraceLifecycle::Stream,
    ] {
        let sentry = FakeSentry::start();
        let builder = app(&sentry).route("billing", sentry.dsn("app")).trace_lifecycle(lifecycle);
        let router = builder.traces_sample_rate(1.0).build().unwrap();
        let console = crate::common::Console::default();
        let subscriber = tracing_subscriber::layer::SubscriberExt::with(
            tracing_subscriber::registry(),
            console.layer(),
        );
        let subscriber = tracing_subscriber::layer::SubscriberExt::with(
            subscriber,
            tracing_sentry_router::SentryLayer::routed(&router),
        );
        tracing::subscriber::with_default(subscriber, || {
            let request = info_span!("request").entered();
            router.set_enabled(false);
            let root = info_span!(parent: None, "private_root", method = "GET", uri = "/private", late = tracing::field::Empty);
            let child = info_span!(target: "billing", "private_child", note = "private");
            router.set_enabled(true);
            root.record("late", "private");
            child.in_scope(|| info_span!("later").in_scope(|| error!("failed")));
            root.in_scope(|| error!(target: "tower_http", "failed"));
            drop((root, child, request));
        });
        run_on(&router, || {});
        assert!(!mentions(&sentry, "app", "private"), "{lifecycle}");
        assert!(mentions(&sentry, "app", "later"));
        if let [request] = &sentry.project("app").transactions()[..] {
            assert_eq!(span_names(request), ["later"]);
            assert_eq!(request["spans"][0]["parent_span_id"], trace(request)["span_id"]);
        }
    }
}

#[test]
fn a_query_that_began_before_consent_was_given_is_not_a_span() {
    let sentry = FakeSentry::start();
    let router = app(&sentry).traces_sample_rate(1.0).build().unwrap();
    router.set_enabled(false);
    router.set_enabled(true);
    run_on(&router, || {
        let _request = info_span!("request").entered();
        tracing::warn!(target: "sqlx::query", summary = "early", elapsed_secs = 60.0);
        tracing::warn!(target: "sqlx::query", summary = "late", elapsed_secs = 0.0);
    });
    assert_eq!(span_names(&only(sentry.project("app").transactions())), ["late"]);
}
