//! Bursts, the bound on the queue, and the independence of projects.

use std::time::Duration;

use test_support::{FakeSentry, PATIENCE, Reply, in_own_process};
use tracing_sentry_router::{Category, Reason, Router};

use crate::harness::*;

const SMALL_QUEUE: usize = 128 * 1024;

#[test]
fn a_burst_of_a_thousand_errors_reaches_a_slow_server() {
    let sentry = FakeSentry::replying(|_| {
        std::thread::sleep(Duration::from_millis(20));
        Reply::OK
    });

    let (_, is_delivered) =
        deliver(Router::builder().route("app", sentry.dsn("app")), || errors(1000));

    assert!(is_delivered);
    assert_eq!(sentry.project("app").errors().len(), 1000);
}

#[test]
fn max_connections_requests_run_at_once() {
    let gate = Gate::default();
    let sentry = gate.server();
    let router = app(sentry.dsn("app")).max_connections(3).build().unwrap();

    run(&router, || errors(10));
    eventually("three requests", || gate.arrivals() >= 3);
    assert!(!router.flush(BRIEFLY));

    assert_eq!(gate.arrivals(), 3);
    assert_eq!(stats(&router).queued(Category::Error), 10);
    gate.open();
}

#[test]
fn errors_push_out_transactions_and_never_the_reverse() {
    let gate = Gate::default();
    let sentry = gate.server();

    let (router, is_delivered) =
        deliver(app(sentry.dsn("app")).max_queue_bytes(SMALL_QUEUE), || {
            transactions(1000);
            errors(20);
            transactions(1000);
            gate.open();
        });

    let (inbox, stats) = (sentry.project("app"), stats(&router));
    let lost = stats.dropped_for(Category::Transaction, Reason::QueueOverflow);
    assert!(!is_delivered);
    assert_eq!(inbox.errors().len(), 20);
    assert!(lost > 1000, "{stats}");
    assert_eq!(inbox.transactions().len() as u64 + lost, 2000);
    assert_eq!(inbox.reported("queue_overflow", "transaction"), lost);
    assert_eq!(inbox.reported("queue_overflow", "span"), 2 * lost);
}

#[test]
fn errors_overtake_transactions() {
    let gate = Gate::default();
    let sentry = gate.server();
    let router = app(sentry.dsn("app")).max_connections(1).build().unwrap();
    run(&router, || transactions(200));
    eventually("a request", || gate.arrivals() == 1);

    run(&router, || errors(1));
    assert!(!router.flush(BRIEFLY));
    gate.open();
    assert!(router.flush(PATIENCE));

    let requests = sentry.project("app").requests;
    let place = requests.iter().position(|r| r.envelope.items_of("event").count() == 1).unwrap();
    assert!(place < 100, "the error was request {place}");
}

#[test]
fn a_queue_full_of_errors_counts_the_rest_and_warns_once() {
    let Some(stderr) = in_own_process(|| {
        let gate = Gate::default();
        let sentry = gate.server();
        let (router, _) = deliver(app(sentry.dsn("app")).max_queue_bytes(SMALL_QUEUE), || {
            errors(1000);
            gate.open();
        });

        let lost = stats(&router).dropped_for(Category::Error, Reason::QueueOverflow);
        assert!((500..990).contains(&lost), "{lost} lost");
        assert_eq!(sentry.project("app").errors().len() as u64 + lost, 1000);
    }) else {
        return;
    };

    assert!(
        matches!(warnings(&stderr)[..], [only] if only.contains("max_queue_bytes")),
        "{stderr}"
    );
}

#[test]
fn a_stalled_a_limited_and_a_dead_project_delay_no_other() {
    let dead = FakeSentry::down();
    let sentry = FakeSentry::replying(|request| match request.project.as_str() {
        "stalled" => Reply::Silence,
        "limited" => status(429),
        _ => Reply::OK,
    });
    let builder = app(sentry.dsn("app")).request_timeout(2 * PATIENCE);
    let builder = builder.route("stalled", sentry.dsn("stalled")).route("dead", dead.dsn("dead"));
    let router = builder.route("limited", sentry.dsn("limited")).build().unwrap();

    run(&router, || {
        for _ in 0..50 {
            tracing::error!(target: "stalled", "stuck");
            tracing::error!(target: "limited", "refused");
            tracing::error!(target: "dead", "unheard");
        }
        errors(50);
    });

    sentry.wait_for("app", |inbox| inbox.errors().len() == 50);
}

#[test]
fn backpressure_lowers_the_trace_rate_only_where_traces_are_under_pressure() {
    let sentry = FakeSentry::replying(|request| match request.project.as_str() {
        "app" => limit(200, "600:span"),
        _ => limit(200, "600:log_item;error;monitor;attachment;profile"),
    });
    let both = || {
        transactions(1);
        drop(tracing::info_span!(target: "calm", "request"));
    };
    let builder = app(sentry.dsn("app")).route("calm", sentry.dsn("calm"));
    let (opted_out, _) = deliver(builder.clone().enable_backpressure_handling(false), both);
    let (router, _) = deliver(builder, both);
    let shed = |router: &Router, project| {
        stats_of(router, &sentry.dsn(project))
            .dropped_for(Category::Transaction, Reason::Backpressure)
    };
    assert_eq!(shed(&router, "app"), 0);

    eventually("traces are shed", || {
        std::thread::sleep(BRIEFLY);
        run(&router, both);
        run(&opted_out, both);
        shed(&router, "app") >= 3
    });

    assert_eq!((shed(&router, "calm"), shed(&opted_out, "app")), (0, 0));
    assert!(router.flush(PATIENCE));
    assert_eq!(sentry.project("app").reported("backpressure", "transaction"), shed(&router, "app"));
}
