//! The end of the process.

use std::time::{Duration, Instant};

use test_support::{FakeSentry, Reply, is_child};

use crate::harness::*;

#[test]
fn only_the_second_project_has_something_to_send_when_main_returns() {
    if is_child() {
        let builder = app(given("DSN")).route("second", given("SECOND"));
        let router = install(builder.flush_on_exit(true).shutdown_timeout(test_support::PATIENCE));
        let _guard = cfg!(not(unix)).then(|| router.guard());
        return tracing::error!(target: "second", "last words");
    }
    let sentry = FakeSentry::start();

    finish(child(&sentry.dsn("app")).env("SECOND", sentry.dsn("second")));

    assert_eq!(sentry.project("second").messages(), ["last words"]);
    assert!(sentry.project("app").requests.is_empty());
}

#[test]
#[cfg(unix)]
fn errors_logs_and_loss_counts_all_arrive_after_process_exit() {
    if is_child() {
        let builder = app(given("DSN")).traces_sample_rate(0.0);
        install(builder.flush_on_exit(true).shutdown_timeout(test_support::PATIENCE));
        transactions(3);
        log();
        errors(1);
        std::process::exit(0);
    }
    let sentry = FakeSentry::start();

    finish(&mut child(&sentry.dsn("app")));

    let inbox = sentry.project("app");
    assert_eq!((inbox.errors().len(), inbox.batched("log").len()), (1, 1));
    assert_eq!(inbox.reported("sample_rate", "transaction"), 3);
}

#[test]
fn a_silent_server_holds_exit_to_its_deadline_and_starves_no_other() {
    if is_child() {
        let builder = app(given("DSN")).request_timeout(Duration::from_secs(600));
        let router = install(builder.flush_on_exit(true));
        let _guard = cfg!(not(unix)).then(|| router.guard());
        return errors(10);
    }
    let (silent, sentry) = (FakeSentry::replying(|_| Reply::Silence), FakeSentry::start());
    let began = Instant::now();

    let stderr = finish(&mut child(&format!("{}|{}", silent.dsn("app"), sentry.dsn("app"))));

    assert!((2..15).contains(&began.elapsed().as_secs()), "{:?}", began.elapsed());
    assert_eq!(sentry.project("app").errors().len(), 10);
    assert!(
        matches!(warnings(&stderr)[..], [only] if only.contains("unsent at shutdown: 10 error")),
        "{stderr}"
    );
}
