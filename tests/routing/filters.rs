use test_support::{FakeSentry, in_own_process};
use tracing::{debug, debug_span, error, info, info_span, warn};
use tracing_sentry_router::{Route, Router};

use crate::common::{
    app, crumbs, flush, install, only, run, shop, span_named, span_names, texts, trace,
};

#[test]
fn by_default_errors_are_sent_and_info_is_a_breadcrumb() {
    let sentry = FakeSentry::start();
    run(app(&sentry), || {
        let _request = info_span!("request").entered();
        debug!("too fine");
        info!("step");
        warn!("odd");
        error!("failed");
    });
    let inbox = sentry.project("app");
    assert_eq!(inbox.requests.len(), 1, "no transaction, log or report");
    assert_eq!(crumbs(&only(inbox.errors())), ["step", "odd"]);
}

#[test]
fn each_filter_narrows_what_filter_lets_through() {
    let sentry = FakeSentry::start();
    let builder = app(&sentry)
        .filter("debug,quiet=error")
        .event_filter("warn")
        .breadcrumb_filter("db=trace")
        .log_filter("info");
    run(builder, || {
        debug!(target: "db", "query");
        info!("logged");
        warn!(target: "quiet", "never seen");
        warn!("slow");
    });
    let inbox = sentry.project("app");
    let error = only(inbox.errors());
    assert_eq!(error["level"], "warning");
    assert_eq!(crumbs(&error), ["query"]);
    assert_eq!(texts(&inbox.batched("log").into(), "body"), ["logged", "slow"]);
}

#[test]
fn a_routes_filter_applies_to_that_route_alone() {
    let sentry = FakeSentry::start();
    let billing = Route::new(sentry.dsn("billing")).filter("debug").event_filter("warn");
    run(Router::builder().route("billing", billing).fallback(sentry.dsn("app")), || {
        debug!(target: "billing", "billing detail");
        debug!("app detail");
        warn!("app warning");
        warn!(target: "billing", "billing warning");
    });
    assert_eq!(
        crumbs(&only(sentry.project("billing").errors())),
        ["billing detail", "app warning"]
    );
    assert!(sentry.project("app").requests.is_empty());
}

#[test]
fn an_inherit_route_takes_its_hosts_filters_unless_it_sets_its_own() {
    let sentry = FakeSentry::start();
    let billing = Route::new(sentry.dsn("billing")).filter("info,pool=debug");
    let builder = Router::builder()
        .route("billing", billing)
        .route("pool", "inherit")
        .fallback(sentry.dsn("app"));
    let work = || {
        debug!(target: "pool", "pool");
        debug!(target: "cache", "cache");
        error!(target: "pool", "failed");
    };
    run(builder.route("cache", Route::new("inherit").filter("debug")), || {
        info_span!(target: "billing", "pay").in_scope(work);
        info_span!("browse").in_scope(work);
    });
    assert_eq!(crumbs(&only(sentry.project("billing").errors())), ["pool", "cache"]);
    assert_eq!(crumbs(&only(sentry.project("app").errors())), ["cache"]);
}

#[test]
fn a_span_that_is_not_timed_still_gives_its_fields() {
    let sentry = FakeSentry::start();
    run(app(&sentry).filter("debug").span_filter("info").traces_sample_rate(1.0), || {
        let _request = info_span!("request").entered();
        let _detail = debug_span!("detail", row = 7).entered();
        info_span!("save").in_scope(|| error!("failed"));
    });
    let transaction = only(sentry.project("app").transactions());
    assert_eq!(span_names(&transaction), ["save"]);
    assert_eq!(span_named(&transaction, "save")["parent_span_id"], trace(&transaction)["span_id"]);
    assert_eq!(only(sentry.project("app").errors())["extra"]["row"], 7);
}

#[test]
fn a_span_directive_raises_the_level_inside_matching_spans() {
    let sentry = FakeSentry::start();
    run(app(&sentry).filter("info,[checkout{tenant=7}]=debug"), || {
        for tenant in [7, 8] {
            let _request = info_span!("checkout", tenant).entered();
            debug!("detail");
            error!("failed");
        }
    });
    let trails: Vec<_> = sentry.project("app").errors().iter().map(crumbs).collect();
    assert_eq!(trails, [vec!["detail"], vec![]]);
}

#[test]
fn directives_typed_with_spaces_and_a_last_comma_read_as_clean() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).filter("info, billing=debug,"), || {
        debug!(target: "billing", "kept");
        debug!(target: "search", "dropped");
        error!("failed");
    });
    assert_eq!(crumbs(&only(sentry.project("app").errors())), ["kept"]);
}

#[test]
fn a_macro_argument_that_logs_leaves_both_records_right() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(shop(&sentry).filter("info,billing=debug"));
        let unwanted = || (debug!(target: "search", "unwanted"), 1).1;
        let failing = || (error!(target: "search", "inner"), 2).1;
        error!(target: "billing", value = unwanted(), "outer");
        debug!(target: "billing", value = failing(), "detail");
        error!("last");
        flush(&router);
        assert_eq!(sentry.project("billing").messages(), ["outer"]);
        assert_eq!(sentry.project("search").messages(), ["inner"]);
        assert_eq!(crumbs(&only(sentry.project("app").errors())), ["outer", "inner", "detail"]);
    });
}
