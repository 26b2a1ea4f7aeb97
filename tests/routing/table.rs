use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use test_support::FakeSentry;
use tracing::{error, info, info_span};
use tracing_sentry_router::{Route, Router, crate_route};

use crate::common::{crumbs, only, run, run_on, shop, span_names};

#[test]
fn an_error_reaches_only_the_project_of_its_crate() {
    let sentry = FakeSentry::start();
    run(shop(&sentry), || {
        error!(target: "billing", "root");
        error!(target: "billing::ledger", "module");
        error!(target: "billing_admin", "neighbour");
        error!(target: "search", "index");
    });
    assert_eq!(sentry.project("billing").messages(), ["root", "module"]);
    assert_eq!(sentry.project("search").messages(), ["index"]);
    assert_eq!(sentry.project("app").messages(), ["neighbour"]);
}

#[test]
fn the_longest_entry_wins_among_modules_families_and_hyphenated_names() {
    let sentry = FakeSentry::start();
    let routes = ["acme_*", "acme_pay", "acme_pay::card", "my-crate", "*"]
        .map(|entry| format!("{entry}={}", sentry.dsn(entry)));
    let router: Router = routes.join(",").parse().unwrap();
    run_on(&router, || {
        error!(target: "acme_mail::smtp", "family");
        error!(target: "acme_pay::bank", "crate");
        error!(target: "acme_pay::card::visa", "module");
        error!(target: "my_crate", "underscore");
        error!(target: "my-crate::io", "hyphen");
        error!(target: "acme", "other");
    });
    assert_eq!(sentry.project("acme_*").messages(), ["family"]);
    assert_eq!(sentry.project("acme_pay").messages(), ["crate"]);
    assert_eq!(sentry.project("acme_pay::card").messages(), ["module"]);
    assert_eq!(sentry.project("my-crate").messages(), ["underscore", "hyphen"]);
    assert_eq!(sentry.project("*").messages(), ["other"]);
}

#[test]
fn a_custom_target_goes_to_its_crate_by_module_path() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).route(module_path!(), sentry.dsn("here")), || {
        error!(target: "audit", "by module");
        error!(target: "billing", "by target");
    });
    assert_eq!(sentry.project("here").messages(), ["by module"]);
    assert_eq!(sentry.project("billing").messages(), ["by target"]);
    assert!(sentry.project("app").requests.is_empty());
}

#[test]
fn without_a_fallback_other_crates_are_not_even_breadcrumbs() {
    let sentry = FakeSentry::start();
    run(Router::builder().route("billing", sentry.dsn("billing")), || {
        let _request = info_span!(target: "billing", "pay").entered();
        let _foreign = info_span!(target: "other", "foreign", secret_plan = 1).entered();
        info!(target: "other", "private");
        error!(target: "other", "not ours");
        info!(target: "billing", "charging");
        error!(target: "billing", "declined");
    });
    let error = only(sentry.project("billing").errors());
    assert_eq!(crumbs(&error), ["charging"]);
    assert!(error.get("extra").is_none());
}

#[test]
fn off_and_an_empty_dsn_do_not_fall_through() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).route("noisy", "off").route("unset", ""), || {
        error!(target: "noisy", "off");
        error!(target: "unset", "empty");
        error!(target: "other", "kept");
    });
    assert!(crumbs(&only(sentry.project("app").errors())).is_empty());
}

#[test]
fn inherit_follows_the_enclosing_span_else_the_fallback() {
    let sentry = FakeSentry::start();
    run(
        shop(&sentry).route("pool", "inherit").route("noisy", "off").traces_sample_rate(1.0),
        || {
            info_span!(target: "billing", "pay").in_scope(|| {
                info_span!(target: "pool", "acquire")
                    .in_scope(|| error!(target: "pool", "for billing"));
                info_span!(target: "noisy", "poll")
                    .in_scope(|| error!(target: "pool", "for no one"));
            });
            error!(target: "pool", "for the app");
        },
    );
    assert_eq!(sentry.project("billing").messages(), ["for billing"]);
    assert_eq!(span_names(&only(sentry.project("billing").transactions())), ["acquire"]);
    assert_eq!(sentry.project("app").messages(), ["for the app"]);
}

#[test]
fn mirrors_get_the_same_event_and_its_hooks_run_once() {
    let (hosted, own) = (FakeSentry::start(), FakeSentry::start());
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = calls.clone();
    let route = Route::new(format!("{}|{}", hosted.dsn("billing"), own.dsn("billing")))
        .before_send_transaction(move |transaction| {
            counted.fetch_add(1, Ordering::SeqCst);
            Some(transaction)
        });
    run(Router::builder().route("billing", route).traces_sample_rate(1.0), || {
        info_span!(target: "billing", "pay").in_scope(|| error!(target: "billing", "declined"));
    });
    let (first, second) = (hosted.project("billing"), own.project("billing"));
    assert_eq!(only(first.errors()), only(second.errors()));
    assert_eq!(only(first.transactions()), only(second.transactions()));
    assert_eq!(calls.load(Ordering::SeqCst), 1);
}

#[test]
fn routes_that_name_one_dsn_share_a_client_and_a_transaction() {
    let sentry = FakeSentry::start();
    let builder = Router::builder()
        .route("billing", sentry.dsn("money"))
        .route("ledger", sentry.dsn("money"));
    let router = run(builder.traces_sample_rate(1.0), || {
        info_span!(target: "billing", "pay")
            .in_scope(|| drop(info_span!(target: "ledger", "post")));
    });
    assert_eq!(router.stats().len(), 1);
    assert_eq!(span_names(&only(sentry.project("money").transactions())), ["post"]);
}

#[test]
fn a_route_overrides_the_shared_release_environment_and_tags() {
    let sentry = FakeSentry::start();
    let billing = Route::new(sentry.dsn("billing"))
        .release("billing@2")
        .environment("pci")
        .dist("7")
        .server_name("vault")
        .tag("team", "pay");
    let builder = Router::builder().route("billing", billing).fallback(sentry.dsn("app"));
    run(builder.release("shop@1").tag("team", "core").tag("region", "eu"), || {
        error!(target: "billing", "a");
        error!("b");
    });
    let (billing, app) =
        (only(sentry.project("billing").errors()), only(sentry.project("app").errors()));
    let identity =
        ["release", "environment", "dist", "server_name"].map(|key| billing[key].as_str().unwrap());
    assert_eq!(identity, ["billing@2", "pci", "7", "vault"]);
    assert_eq!(billing["tags"], serde_json::json!({ "team": "pay", "region": "eu" }));
    assert_eq!(
        [&app["release"], &app["environment"], &app["tags"]["team"]],
        ["shop@1", "production", "core"]
    );
}

#[test]
fn a_library_exports_a_route_with_its_own_target_and_release() {
    let sentry = FakeSentry::start();
    run(
        shop(&sentry).route("library", crate_route!(sentry.dsn("library"))).release("shop@1"),
        || error!("from this crate"),
    );
    let release = concat!(env!("CARGO_PKG_NAME"), "@", env!("CARGO_PKG_VERSION"));
    assert_eq!(only(sentry.project("library").errors())["release"], release);
}
