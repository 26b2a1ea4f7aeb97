//! The threads and connections that all projects share.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use test_support::{FakeSentry, PATIENCE, Reply, in_own_process};
use tracing_sentry_router::{Builder, Category, Route};

use crate::harness::*;

/// Adds the route `many`, which is mirrored to `count` projects named `many0`, `many1` and so on.
fn with_many(builder: Builder, sentry: &FakeSentry, count: usize) -> Builder {
    let dsns: Vec<_> = (0..count).map(|number| sentry.dsn(&format!("many{number}"))).collect();
    builder.route("many", dsns.join("|")).request_timeout(2 * PATIENCE)
}

fn errors_in_many(count: usize) {
    (0..count).for_each(|number| tracing::error!(target: "many", "error {number}"));
}

#[test]
#[cfg(target_os = "linux")]
fn two_hundred_stalled_projects_need_few_threads_and_delay_no_other_host() {
    in_own_process(|| {
        let (stall, busy) = (Gate::default(), Gate::default());
        let (stalled, other) = (stall.server(), busy.server());
        let router = install(with_many(app(other.dsn("app")), &stalled, 200));

        errors_in_many(10);
        assert!(!router.flush(BRIEFLY));
        errors(10);
        eventually("the other host has all its connections", || busy.arrivals() == 4);
        let threads = our_threads().len();
        assert!(threads <= 60, "{threads} threads");
        busy.open();
        other.wait_for("app", |inbox| inbox.errors().len() == 10);

        stall.open();
        assert!(router.flush(PATIENCE));
        let sent = router.stats().iter().map(|stats| stats.sent(Category::Error)).sum::<u64>();
        assert_eq!(sent, 2010);
        eventually("no thread", || our_threads().is_empty());
    });
}

#[test]
fn a_dozen_stalled_projects_delay_no_neighbour_on_their_host() {
    in_own_process(|| {
        for max_connections in [4, 64] {
            let sentry = FakeSentry::replying(|request| match request.project.as_str() {
                "app" => Reply::OK,
                _ => Reply::Silence,
            });
            let builder = with_many(app(sentry.dsn("app")), &sentry, 12);
            let router = builder.max_connections(max_connections).build().unwrap();
            run(&router, || errors_in_many(70));
            assert!(!router.flush(BRIEFLY));

            run(&router, || errors(50));

            sentry.wait_for("app", |inbox| inbox.errors().len() == 50);
        }
    });
}

#[test]
fn one_project_can_use_the_most_connections_that_may_be_set() {
    in_own_process(|| {
        let gate = Gate::default();
        let sentry = gate.server();
        let router = app(sentry.dsn("app")).max_connections(64).build().unwrap();

        run(&router, || transactions(100));

        eventually("64 requests", || gate.arrivals() == 64);
    });
}

#[test]
fn a_hook_that_hangs_holds_up_neither_other_projects_nor_what_is_encoded() {
    let (sentry, gate) = (FakeSentry::start(), Gate::default());
    let (waiting, has_run) = (gate.clone(), AtomicBool::new(false));
    let slow = Route::new(sentry.dsn("slow")).before_send_transaction(move |transaction| {
        if has_run.swap(true, SeqCst) {
            waiting.pass();
        }
        Some(transaction)
    });
    let router = app(sentry.dsn("app")).route("slow", slow).build().unwrap();
    run(&router, || (0..50).for_each(|_| drop(tracing::info_span!(target: "slow", "request"))));
    eventually("the hook hangs", || gate.arrivals() > 0);

    run(&router, || transactions(5));

    sentry.wait_for("app", |inbox| inbox.transactions().len() == 5);
    sentry.wait_for("slow", |inbox| inbox.transactions().len() == 1);
    gate.open();
}

#[test]
fn projects_on_one_host_share_a_connection_and_keep_their_own_keys() {
    let sentry = FakeSentry::start();
    let (router, _) = deliver(with_many(app(sentry.dsn("app")), &sentry, 1), || errors(1));

    run(&router, || errors_in_many(1));
    assert!(router.flush(PATIENCE));

    for project in ["app", "many0"] {
        let request = &sentry.project(project).requests[0];
        assert_eq!(request.connection, 0);
        assert!(request.headers["x-sentry-auth"].contains(&sentry.key(project)));
    }
}
