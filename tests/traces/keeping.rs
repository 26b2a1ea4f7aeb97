//! `keep_failed_traces` and `keep_slow_traces`.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use serde_json::Value;
use test_support::{FakeSentry, Inbox};
use tracing::field::Empty;
use tracing::{error, info_span};
use tracing_sentry_router::{
    Builder, Category, Reason, Route, Router, TraceHeaders, TraceLifecycle,
};

use crate::common::{app, flush, only, run, run_on, shop, span_names, trace};
use crate::sampling::REMOTE;

const HOUR: Duration = Duration::from_secs(3600);
const SLOW: Duration = Duration::from_millis(2);
const LIFECYCLES: [TraceLifecycle; 2] = [TraceLifecycle::Static, TraceLifecycle::Stream];

/// One span as Sentry counts it, from a transaction or a stream.
#[derive(Debug)]
struct Counted {
    name: String,
    trace_id: String,
    rate: f64,
    reason: Option<String>,
}

fn counted(inbox: &Inbox) -> Vec<Counted> {
    let text = |value: &Value| value.as_str().map(str::to_owned);
    let mut spans = Vec::new();
    for envelope in inbox.envelopes("transaction") {
        let (header, payload) = (&envelope.header["trace"], envelope.items[0].json());
        assert_eq!(header["sampled"], "true");
        let names = span_names(&payload).into_iter().chain(text(&payload["transaction"]));
        spans.extend(names.map(|name| Counted {
            name,
            trace_id: text(&trace(&payload)["trace_id"]).unwrap(),
            rate: header["sample_rate"].as_str().unwrap().parse().unwrap(),
            reason: text(&payload["tags"]["trace.kept"]),
        }));
    }
    spans.extend(inbox.batched("span").iter().map(|span| Counted {
        name: text(&span["name"]).unwrap(),
        trace_id: text(&span["trace_id"]).unwrap(),
        rate: span["attributes"]["sentry.client_sample_rate"]["value"].as_f64().unwrap(),
        reason: text(&span["attributes"]["trace.kept"]["value"]),
    }));
    spans
}

fn names(sentry: &FakeSentry, project: &str) -> Vec<String> {
    let mut names: Vec<_> =
        counted(&sentry.project(project)).into_iter().map(|it| it.name).collect();
    names.sort();
    names
}

/// Like `shop`, with options of its own for one of the two routes.
fn shop_with(sentry: &FakeSentry, name: &str, options: fn(Route) -> Route) -> Builder {
    ["billing", "search"].into_iter().fold(app(sentry), |builder, route| {
        let plain = Route::new(sentry.dsn(route));
        builder.route(route, if route == name { options(plain) } else { plain })
    })
}

/// Works until the time has passed, so the span around it lasts at least that long.
fn work_for(time: Duration) {
    let start = Instant::now();
    while start.elapsed() <= time {
        std::hint::spin_loop();
    }
}

/// Calls `search`, then `billing`, in which `happen` runs, and then goes on.
fn request(happen: impl FnOnce()) {
    let _request = info_span!("request").entered();
    drop(info_span!("before"));
    info_span!(target: "search", "query").in_scope(|| drop(info_span!(target: "search", "rank")));
    info_span!(target: "billing", "charge").in_scope(happen);
    drop(info_span!("after"));
}

fn fail() {
    error!(target: "billing", "declined");
}

#[track_caller]
fn assert_whole(sentry: &FakeSentry, reason: &str) -> String {
    assert_eq!(names(sentry, "app"), ["after", "before", "request"]);
    assert_eq!(names(sentry, "search"), ["query", "rank"]);
    assert_eq!(names(sentry, "billing"), ["charge"]);
    let spans = ["app", "search", "billing"].map(|it| counted(&sentry.project(it)));
    let trace_id = spans[0][0].trace_id.clone();
    for span in spans.iter().flatten() {
        assert_eq!(
            (&span.trace_id, span.rate, span.reason.as_deref()),
            (&trace_id, 1.0, Some(reason))
        );
    }
    trace_id
}

#[test]
fn a_request_that_is_only_open_at_shutdown_has_not_failed() {
    let sentry = FakeSentry::start();
    let router = shop(&sentry).keep_failed_traces(true).build().unwrap();
    run_on(&router, || request(|| drop(router.guard())));
    assert_eq!(names(&sentry, "app"), [""; 0]);
}

#[test]
fn a_request_that_catches_a_panic_is_sent_whole() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).keep_failed_traces(true), || {
        request(|| drop(std::panic::catch_unwind(|| panic!("overflow"))));
    });
    let trace_id = assert_whole(&sentry, "failed");
    assert_eq!(trace(&only(sentry.project("billing").errors()))["trace_id"], trace_id);
}

#[test]
fn a_failed_request_is_sent_whole_at_any_rate_and_reports_a_rate_of_one() {
    for lifecycle in LIFECYCLES {
        for rate in [None, Some(0.0), Some(0.999_999), Some(1.0)] {
            let sentry = FakeSentry::start();
            let builder = shop(&sentry).keep_failed_traces(true).trace_lifecycle(lifecycle);
            run(rate.into_iter().fold(builder, Builder::traces_sample_rate), || request(fail));
            let (trace_id, billing) = (assert_whole(&sentry, "failed"), sentry.project("billing"));
            assert_eq!(trace(&only(billing.errors()))["trace_id"], trace_id);
            assert_eq!(billing.envelopes("event")[0].header["trace"]["sampled"], "true");
        }
    }
}

#[test]
fn a_slow_request_is_sent_whole() {
    for lifecycle in LIFECYCLES {
        for rate in [0.0, 0.999_999] {
            let sentry = FakeSentry::start();
            let builder = shop(&sentry).keep_slow_traces(SLOW).trace_lifecycle(lifecycle);
            run(builder.traces_sample_rate(rate), || request(|| work_for(SLOW)));
            assert_whole(&sentry, "slow");
        }
    }
}

#[test]
fn a_request_that_goes_well_is_dropped_unseen_by_hooks_and_counted() {
    for lifecycle in LIFECYCLES {
        let sentry = FakeSentry::start();
        let builder = shop(&sentry).keep_failed_traces(true).keep_slow_traces(HOUR);
        let builder = builder.trace_lifecycle(lifecycle).before_send_span(|_| panic!("encoded"));
        let router = run(builder, || request(|| ()));
        let dropped = |category| -> u64 {
            router.stats().iter().map(|it| it.dropped_for(category, Reason::SampleRate)).sum()
        };
        let transactions = if lifecycle == TraceLifecycle::Static { 3 } else { 0 };
        assert_eq!((dropped(Category::Span), dropped(Category::Transaction)), (6, transactions));
    }
}

#[test]
fn each_rule_keeps_only_what_it_names() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).keep_slow_traces(HOUR), || request(fail));
    run(shop(&sentry).keep_failed_traces(true), || request(|| work_for(SLOW)));
    run(shop(&sentry).keep_failed_traces(true).ignore_errors(["declined"]), || request(fail));
    assert_eq!(names(&sentry, "app"), [""; 0]);
}

#[test]
fn a_failed_root_keeps_its_trace_but_a_clients_mistake_does_not() {
    let sentry = FakeSentry::start();
    run(app(&sentry).keep_failed_traces(true), || {
        drop(info_span!("by status", sentry.status = "unavailable"));
        info_span!("late", otel.status_code = Empty).record("otel.status_code", "ERROR");
        drop(info_span!("by response", http.response.status_code = 503));
        drop(info_span!("not found", http.response.status_code = 404));
        drop(info_span!("given up", sentry.status = "cancelled"));
        info_span!("retried").in_scope(|| drop(info_span!("try", sentry.status = "unavailable")));
    });
    assert_eq!(names(&sentry, "app"), ["by response", "by status", "late"]);
}

#[test]
fn the_callers_decision_is_overruled_here_and_passed_on_unchanged() {
    let (sentry, mut outgoing) = (FakeSentry::start(), TraceHeaders::default());
    run(app(&sentry).traces_sample_rate(1.0).keep_failed_traces(true), || {
        let _request = info_span!("request", sentry.trace = format!("{REMOTE}-0")).entered();
        error!("failed");
        outgoing = TraceHeaders::current();
    });
    let spans = counted(&sentry.project("app"));
    assert_eq!((&*spans[0].trace_id, spans[0].rate), (&REMOTE[..32], 1.0));
    assert!(
        outgoing.sentry_trace().ends_with("-0") && outgoing.baggage().contains("sampled=false")
    );
}

#[test]
fn what_forbids_a_trace_still_wins() {
    let sentry = FakeSentry::start();
    let builder = shop(&sentry).keep_failed_traces(true).ignore_transactions(["health"]);
    let router = builder.build().unwrap();
    run_on(&router, || {
        info_span!("private", sentry.sampled = false).in_scope(|| request(fail));
        info_span!("health").in_scope(|| request(fail));
        info_span!("public").in_scope(|| {
            info_span!("private", sentry.sampled = false).in_scope(|| drop(info_span!("inner")));
            drop(info_span!(target: "search", "query"));
            router.set_route_enabled("search", false).unwrap();
            fail();
        });
    });
    assert_eq!(names(&sentry, "app"), ["public"]);
    assert_eq!([names(&sentry, "search"), names(&sentry, "billing")].concat(), [""; 0]);
}

#[test]
fn each_route_has_its_own_rules_and_judges_by_the_whole_request() {
    let sentry = FakeSentry::start();
    let builder = shop_with(&sentry, "search", |it| it.keep_failed_traces(false));
    run(builder.keep_failed_traces(true), || request(fail));
    assert_eq!(["app", "search"].map(|it| names(&sentry, it).len()), [3, 0]);

    let sentry = FakeSentry::start();
    run(
        shop_with(&sentry, "search", |it| it.keep_slow_traces(SLOW).keep_failed_traces(true)),
        || {
            request(|| work_for(SLOW));
            info_span!("root", sentry.status = "data_loss")
                .in_scope(|| drop(info_span!(target: "search", "suggest")));
        },
    );
    assert_eq!(names(&sentry, "search"), ["query", "rank", "suggest"]);
    assert_eq!(names(&sentry, "app"), [""; 0]);
}

#[test]
fn an_isolated_route_neither_causes_nor_receives_anothers() {
    let kept_after = |work: fn()| {
        let sentry = FakeSentry::start();
        run(shop_with(&sentry, "billing", |it| it.isolated(true)).keep_failed_traces(true), work);
        ["app", "search", "billing"].map(|it| names(&sentry, it).len())
    };
    assert_eq!(kept_after(|| request(fail)), [0, 0, 1]);
    assert_eq!(kept_after(|| request(|| error!("the host's"))), [3, 2, 0]);
    assert_eq!(kept_after(|| info_span!("request").in_scope(fail)), [0, 0, 0]);
}

#[test]
fn under_a_root_that_no_route_wants_the_projects_share_the_trace_and_its_fate() {
    for (reason, happen) in [("failed", fail as fn()), ("slow", || work_for(SLOW))] {
        let sentry = FakeSentry::start();
        let builder = Router::builder().route("billing", sentry.dsn("billing"));
        let builder = builder.route("search", sentry.dsn("search")).keep_failed_traces(true);
        run(builder.keep_slow_traces(SLOW), || {
            let _request = info_span!("request").entered();
            drop(info_span!(target: "search", "query"));
            drop(info_span!(target: "billing", "charge"));
            happen();
        });
        let [search, billing] = ["search", "billing"].map(|it| counted(&sentry.project(it)));
        assert_eq!(search[0].trace_id, billing[0].trace_id);
        assert!(reason == "failed" || billing[0].reason.as_deref() == Some(reason));
        for error in sentry.project("billing").errors() {
            assert_eq!(trace(&error)["trace_id"], search[0].trace_id);
        }
    }
}

#[test]
fn a_flush_finds_what_has_ended_in_a_request_that_is_still_open() {
    for lifecycle in LIFECYCLES {
        for (rate, happen) in [(0.0, fail as fn()), (1.0, || ())] {
            let sentry = FakeSentry::start();
            let builder = shop(&sentry).keep_failed_traces(true).trace_lifecycle(lifecycle);
            let router = builder.traces_sample_rate(rate).build().unwrap();
            run_on(&router, || {
                request(|| {
                    happen();
                    flush(&router);
                    assert_eq!(names(&sentry, "search"), ["query", "rank"]);
                });
            });
        }
    }
}

#[test]
fn a_stream_that_is_sampled_or_has_failed_has_no_limit_on_its_spans() {
    for (rate, happen) in [(1.0, (|| ()) as fn()), (0.0, || error!("failed"))] {
        let sentry = FakeSentry::start();
        let builder = app(&sentry).keep_failed_traces(true).trace_lifecycle(TraceLifecycle::Stream);
        run(builder.traces_sample_rate(rate), || {
            let _job = info_span!("job").entered();
            happen();
            (0..1100).for_each(|_| drop(info_span!("step")));
        });
        assert_eq!(names(&sentry, "app").len(), 1101);
    }
}

#[test]
fn the_budget_has_a_default_and_is_each_projects_own() {
    let sentry = FakeSentry::start();
    let builder = shop_with(&sentry, "billing", |it| it.keep_traces_budget(3, HOUR));
    run(builder.keep_failed_traces(true), || {
        for _ in 0..520 {
            let _request = info_span!("request", sentry.status = "unavailable").entered();
            (0..2).for_each(|_| drop(info_span!(target: "billing", "charge")));
        }
    });
    assert_eq!(["app", "billing"].map(|it| names(&sentry, it).len()), [500, 6]);
}

#[test]
fn a_root_that_failed_once_and_lives_on_does_not_escape_the_budget() {
    for lifecycle in LIFECYCLES {
        let sentry = FakeSentry::start();
        let builder = shop(&sentry).keep_failed_traces(true).keep_traces_budget(1, HOUR);
        run(builder.trace_lifecycle(lifecycle), || {
            let _daemon = info_span!("daemon").entered();
            fail();
            (0..200).for_each(|_| drop(info_span!(target: "billing", "charge")));
            (0..1500).for_each(|_| drop(info_span!("step")));
        });
        assert_eq!(names(&sentry, "billing").len(), 64);
        assert!(names(&sentry, "app").len() < 1024);
    }
}

/// The caller's `sample_rand` makes the draws, so that they are the same in every run.
#[test]
fn estimated_totals_and_failure_rates_are_unbiased_also_beyond_the_budget() {
    const REQUESTS: usize = 3000;
    for (lifecycle, budget) in LIFECYCLES.into_iter().zip([10_000, 150]) {
        let (sentry, mut seed, mut failures) = (FakeSentry::start(), 18u64, 0.0);
        let mut draw = move || {
            seed = seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            (seed >> 33) % 1000
        };
        let builder = app(&sentry).keep_failed_traces(true).keep_traces_budget(budget, HOUR);
        let builder = builder.traces_sample_rate(0.4).enable_backpressure_handling(false);
        run(builder.trace_lifecycle(lifecycle), || {
            for number in 1..=REQUESTS {
                let (header, has_failed) = (format!("{number:032x}-{number:016x}"), draw() < 200);
                let baggage = format!("sentry-sample_rand=0.{:03}", draw());
                let (name, status) = if has_failed { ("failed", "aborted") } else { ("ok", "ok") };
                failures += f64::from(has_failed);
                drop(info_span!(
                    "request",
                    sentry.trace = header,
                    sentry.baggage = baggage,
                    sentry.name = name,
                    sentry.status = status
                ));
            }
        });
        let spans = counted(&sentry.project("app"));
        let estimate = |name: &str| -> f64 {
            spans.iter().filter(|span| span.name == name).map(|span| 1.0 / span.rate).sum()
        };
        let (failed, total) = (estimate("failed"), estimate("failed") + estimate("ok"));
        // Reporting the ordinary rate for a sampled failure would make these 60% too many.
        let allowed = if budget == 150 { 0.1 } else { 1e-9 };
        assert!((failed / failures - 1.0).abs() < allowed, "{failed} for {failures}");
        assert!((total / REQUESTS as f64 - 1.0).abs() < 0.05, "{total} requests");
        let marked: HashSet<_> =
            spans.iter().map(|it| (it.reason.is_some(), it.rate == 1.0)).collect();
        assert_eq!(marked, HashSet::from([(true, true), (false, false)]));
    }
}

#[test]
fn a_reload_that_turns_keeping_on_keeps_the_rest_of_an_open_request_whole() {
    let sentry = FakeSentry::start();
    let router = shop(&sentry).traces_sample_rate(0.0).build().unwrap();
    run_on(&router, || {
        let _job = info_span!("job").entered();
        router.reload(shop(&sentry).traces_sample_rate(0.0).keep_failed_traces(true)).unwrap();
        drop(info_span!(target: "billing", "quote"));
        info_span!(target: "billing", "charge").in_scope(fail);
    });
    assert_eq!(names(&sentry, "billing"), ["charge", "quote"]);
}
