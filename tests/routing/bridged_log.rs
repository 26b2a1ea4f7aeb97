use test_support::{FakeSentry, in_own_process};
use tracing_sentry_router::Router;
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::prelude::*;

use crate::common::Console;
use crate::common::{crumbs, flush, install, only, shop};

#[test]
fn each_log_record_is_routed_by_its_real_target() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let builder = Router::builder()
            .route("billing", sentry.dsn("billing"))
            .route("search", sentry.dsn("search"));
        let router =
            install(builder.route(module_path!(), sentry.dsn("here")).route("noisy", "off"));
        log::info!(target: "billing::ledger", "posting");
        log::error!(target: "billing::ledger", "unbalanced");
        log::error!(target: "search", "no index");
        log::error!(target: "noisy", "dropped");
        log::error!(target: "audit", "by module path");
        flush(&router);

        let error = only(sentry.project("billing").errors());
        assert_eq!(error["logger"], "billing::ledger");
        assert_eq!(error["contexts"]["callsite"]["file"], file!());
        assert_eq!(error["breadcrumbs"]["values"][0]["category"], "billing::ledger");
        assert!(!error.to_string().contains("\"log."), "{error}");
        assert_eq!(sentry.project("search").messages(), ["no index"]);
        assert_eq!(sentry.project("here").messages(), ["by module path"]);
    });
}

#[test]
fn a_refused_log_enabled_costs_no_layer_the_next_event() {
    in_own_process(|| {
        let (sentry, console) = (FakeSentry::start(), Console::default());
        let router = shop(&sentry).filter("info,search=debug").build().unwrap();
        let ours = tracing_sentry_router::SentryLayer::routed(&router);
        tracing_subscriber::registry()
            .with(console.layer().with_filter(LevelFilter::INFO))
            .with(ours)
            .init();
        for _ in 0..2 {
            std::hint::black_box(log::log_enabled!(target: "sqlx::query", log::Level::Debug));
            tracing::error!(target: "billing", "declined");
        }
        flush(&router);
        assert_eq!(sentry.project("billing").messages(), ["declined", "declined"]);
        assert_eq!(console.lines(), ["declined", "declined"]);
    });
}

#[test]
fn a_level_raised_at_run_time_reaches_known_callsites_and_log_records() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(shop(&sentry));
        let step = |when: &str| {
            tracing::debug!(target: "billing", "tracing {when}");
            log::debug!(target: "billing", "log {when}");
        };
        step("before");
        router.reload(shop(&sentry).filter("info,billing=debug")).unwrap();
        step("raised");
        router.reload(shop(&sentry)).unwrap();
        step("lowered");
        tracing::error!(target: "billing", "declined");
        flush(&router);
        assert_eq!(
            crumbs(&only(sentry.project("billing").errors())),
            ["tracing raised", "log raised"]
        );
    });
}
