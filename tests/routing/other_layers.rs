use test_support::{FakeSentry, in_own_process};
use tracing::{debug, error, info, info_span, trace};
use tracing_sentry_router::{Router, SentryLayer, set_tag};
use tracing_subscriber::filter::{LevelFilter, filter_fn};

use tracing_subscriber::{Layer, fmt, prelude::*, registry};

use crate::common::{Console, app, crumbs, flush, install, only, shop, span_names};

/// Logs at four levels under the subscriber that `set_up` installs, with our `filter` at `ours`.
fn check(ours: &str, set_up: impl FnOnce(SentryLayer, &Console), printed: &[&str], trail: &[&str]) {
    in_own_process(|| {
        let (sentry, console) = (FakeSentry::start(), Console::default());
        let router = app(&sentry).filter(ours).build().unwrap();
        set_up(SentryLayer::routed(&router), &console);
        let mut was_evaluated = false;
        trace!("{}", (was_evaluated = true, "trace").1);
        debug!("debug");
        info!("info");
        error!("error");
        flush(&router);
        assert_eq!(console.lines(), printed);
        assert_eq!(crumbs(&only(sentry.project("app").errors())), trail);
        assert_eq!(was_evaluated, printed.contains(&"trace"), "what no layer wants stays disabled");
    });
}

#[test]
fn a_more_verbose_layer_before_ours_sees_its_levels() {
    let set_up = |ours, console: &Console| {
        registry().with(console.layer().with_filter(LevelFilter::DEBUG)).with(ours).init()
    };
    check("error", set_up, &["debug", "info", "error"], &[]);
}

#[test]
fn a_more_verbose_layer_after_ours_sees_its_levels() {
    let set_up = |ours, console: &Console| {
        registry().with(ours).with(console.layer().with_filter(LevelFilter::DEBUG)).init()
    };
    check("error", set_up, &["debug", "info", "error"], &[]);
}

#[test]
fn an_unfiltered_layer_before_ours_sees_everything() {
    let set_up = |ours, console: &Console| registry().with(console.layer()).with(ours).init();
    check("error", set_up, &["trace", "debug", "info", "error"], &[]);
}

#[test]
fn an_unfiltered_layer_after_ours_sees_everything() {
    let set_up = |ours, console: &Console| registry().with(ours).with(console.layer()).init();
    check("error", set_up, &["trace", "debug", "info", "error"], &[]);
}

#[test]
fn joined_by_and_then_ours_sees_its_levels_when_it_comes_first() {
    let set_up = |ours: SentryLayer, console: &Console| {
        registry().with(ours.and_then(console.layer().with_filter(LevelFilter::ERROR))).init()
    };
    check("debug", set_up, &["error"], &["debug", "info"]);
}

#[test]
fn joined_by_and_then_ours_sees_its_levels_when_it_comes_last() {
    let set_up = |ours, console: &Console| {
        registry().with(console.layer().with_filter(LevelFilter::ERROR).and_then(ours)).init()
    };
    check("debug", set_up, &["error"], &["debug", "info"]);
}

#[test]
fn boxed_in_a_list_ours_still_filters_for_itself_alone() {
    let set_up = |ours: SentryLayer, console: &Console| {
        registry()
            .with(vec![ours.boxed(), console.layer().with_filter(LevelFilter::DEBUG).boxed()])
            .init();
    };
    check("info", set_up, &["debug", "info", "error"], &["info"]);
}

#[test]
fn a_record_that_no_route_wants_is_not_even_evaluated() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        install(Router::builder().route("billing", sentry.dsn("billing")));
        let evaluated = || -> u8 { panic!("evaluated") };
        error!(target: "other", value = evaluated());
        assert!(tracing::debug_span!(target: "other", "work").is_disabled());
        assert!(!info_span!(target: "other", "work").is_disabled(), "it may be a request's root");
        assert!(!info_span!(target: "billing", "work").is_disabled());
    });
}

#[test]
fn a_router_with_nothing_set_disables_every_level() {
    in_own_process(|| {
        registry().with(SentryLayer::routed(Router::from_env().unwrap())).init();
        assert_eq!(LevelFilter::current(), LevelFilter::OFF);
    });
}

#[test]
fn two_of_our_layers_both_work() {
    let (first, second) = (FakeSentry::start(), FakeSentry::start());
    let routers =
        [&first, &second].map(|sentry| shop(sentry).traces_sample_rate(1.0).build().unwrap());
    let subscriber =
        registry().with(SentryLayer::routed(&routers[0])).with(SentryLayer::routed(&routers[1]));
    tracing::subscriber::with_default(subscriber, || {
        let _request = info_span!(target: "billing", "pay").entered();
        set_tag("plan", "gold");
        info_span!(target: "billing", "charge").in_scope(|| error!(target: "billing", "declined"));
    });
    for (sentry, router) in [first, second].iter().zip(&routers) {
        flush(router);
        assert_eq!(only(sentry.project("billing").errors())["tags"]["plan"], "gold");
        assert_eq!(span_names(&only(sentry.project("billing").transactions())), ["charge"]);
    }
}

#[test]
#[expect(deprecated, reason = "it is the layer that existing programs use")]
fn ours_works_beside_the_official_sdk() {
    let fake = FakeSentry::start();
    let router = app(&fake).traces_sample_rate(1.0).build().unwrap();
    let subscriber =
        registry().with(sentry::integrations::tracing::layer()).with(SentryLayer::routed(&router));
    let official = sentry::test::with_captured_events(|| {
        tracing::subscriber::with_default(subscriber, || {
            info_span!("request").in_scope(|| error!("failed"))
        });
    });
    flush(&router);
    assert_eq!(official[0].message.as_deref(), Some("failed"));
    assert_eq!(fake.project("app").messages(), ["failed"]);
    assert_eq!(only(fake.project("app").transactions())["transaction"], "request");
}

#[test]
fn a_span_hidden_by_a_filter_around_our_layer_passes_on_its_context() {
    let sentry = FakeSentry::start();
    let router = app(&sentry).traces_sample_rate(1.0).build().unwrap();
    let ours =
        SentryLayer::routed(&router).with_filter(filter_fn(|metadata| metadata.name() != "hidden"));
    tracing::subscriber::with_default(
        registry().with(Console::default().layer()).with(ours),
        || {
            let _request = info_span!("request", order = 7).entered();
            let hidden = info_span!("hidden").entered();
            drop(info_span!(parent: &*hidden, "child"));
            set_tag("plan", "gold");
            error!("failed");
        },
    );
    flush(&router);
    let error = only(sentry.project("app").errors());
    assert_eq!((&error["extra"]["order"], &error["tags"]["plan"]), (&7.into(), &"gold".into()));
    assert_eq!(span_names(&only(sentry.project("app").transactions())), ["child"]);
}

#[test]
fn the_layer_works_on_the_fmt_subscriber_within_its_level() {
    let set_up = |ours, console: &Console| {
        let console = console.clone();
        let plain = fmt().without_time().with_level(false).with_target(false).with_ansi(false);
        plain.with_writer(move || console.clone()).finish().with(ours).init()
    };
    check("debug", set_up, &["info", "error"], &["info"]);
}

#[test]
fn user_code_that_logs_in_our_callbacks_does_not_upset_a_later_layers_filter() {
    struct Chatty;
    impl std::fmt::Debug for Chatty {
        fn fmt(&self, _: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            tracing::warn!("formatting");
            Ok(())
        }
    }
    in_own_process(|| {
        let (sentry, console) = (FakeSentry::start(), Console::default());
        let router = app(&sentry).traces_sampler(|_| (info!("sampling"), true).1).build().unwrap();
        let later = console.layer().with_filter(LevelFilter::WARN);
        registry().with(SentryLayer::routed(&router)).with(later).init();
        info_span!("request").in_scope(|| info!(value = ?Chatty, "refused"));
        error!("wanted");
        flush(&router);
        assert_eq!(console.lines(), ["formatting", "wanted"]);
        assert_eq!(sentry.project("app").transactions().len(), 1);
    });
}

#[test]
fn a_louder_console_does_not_change_where_an_error_goes() {
    in_own_process(|| {
        let (sentry, console) = (FakeSentry::start(), Console::default());
        let router = shop(&sentry).filter("info,quiet=off").build().unwrap();
        registry().with(console.layer()).with(SentryLayer::routed(&router)).init();
        let _request = info_span!("request").entered();
        tracing::debug_span!("detail", sentry.route = "search").in_scope(|| error!("stays"));
        info_span!(target: "quiet", "step", sentry.route = "billing").in_scope(|| error!("moves"));
        flush(&router);
        assert_eq!(sentry.project("app").messages(), ["stays"]);
        assert_eq!(sentry.project("billing").messages(), ["moves"]);
    });
}
