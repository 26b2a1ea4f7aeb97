//! A child of `fork`, which has none of its parent's threads.
#![allow(unsafe_code)]

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use test_support::{FakeSentry, PATIENCE, in_own_process, is_child};
use tracing_sentry_router::testing::TestSentry;
use tracing_sentry_router::{Category, Router};

use crate::harness::*;

/// Runs `work` in a forked child, which then exits in the ordinary way.
fn fork(work: impl FnOnce() -> bool) -> libc::pid_t {
    // SAFETY: this process is a test's own, and going on in the child is what is being tested.
    match unsafe { libc::fork() } {
        0 => std::process::exit(i32::from(!work())),
        pid => pid,
    }
}

fn succeeded(pid: libc::pid_t) -> bool {
    let mut status = 0;
    // SAFETY: `status` outlives the call.
    unsafe { libc::waitpid(pid, &mut status, 0) == pid && status == 0 }
}

#[test]
fn a_child_sends_its_own_data_and_none_of_its_parents() {
    if is_child() {
        let builder = app(given("DSN")).max_connections(1).flush_on_exit(true);
        let router = install(builder.shutdown_timeout(PATIENCE));
        errors(10);
        log();
        assert!(!router.flush(BRIEFLY));
        let child = fork(|| {
            let starts_afresh = stats(&router).queued(Category::Error) == 0;
            tracing::error!(target: "app", "from the child");
            transactions(1);
            starts_afresh
        });
        tracing::error!(target: "app", "from the parent");
        transactions(1);
        return assert!(succeeded(child));
    }
    let gate = Gate::default();
    let sentry = gate.server();

    std::thread::scope(|scope| {
        scope.spawn(|| {
            eventually("a request from each process", || gate.arrivals() == 2);
            gate.open();
        });
        finish(&mut child(&sentry.dsn("app")));
    });

    let inbox = sentry.project("app");
    let distinct = |payloads: Vec<serde_json::Value>, pointer| {
        let ids: HashSet<_> = payloads.iter().map(|p| p.pointer(pointer).cloned()).collect();
        (payloads.len(), ids.len())
    };
    assert!(inbox.messages().contains(&"from the child".to_owned()));
    assert_eq!(distinct(inbox.errors(), "/event_id"), (12, 12));
    assert_eq!(distinct(inbox.transactions(), "/contexts/trace/trace_id"), (2, 2));
    assert_eq!(inbox.batched("log").len(), 1);
}

#[test]
fn a_child_finds_no_lock_held_by_its_parents_other_threads() {
    in_own_process(|| {
        let builder = Router::builder().route("app", "http://key@127.0.0.1:1/1");
        let builder = builder.attach_stacktrace(false).flush_on_exit(false);
        let router = install(builder.transport(TestSentry::new()));
        let use_every_lock = || {
            (0..50).for_each(|number| router.set_tag("number", number));
            (0..50).for_each(|_| drop(router.stats()));
        };
        let is_over = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(SeqCst) {
                    use_every_lock();
                }
            });
            let start_child = |_| {
                fork(|| {
                    // SAFETY: it only sets a timer, which ends a child that hangs.
                    unsafe { libc::alarm(PATIENCE.as_secs() as u32) };
                    use_every_lock();
                    errors(1);
                    router.flush(PATIENCE)
                })
            };
            let has_succeeded = (0..30).map(start_child).all(succeeded);
            is_over.store(true, SeqCst);
            assert!(has_succeeded);
        });
    });
}

#[test]
fn forks_in_the_midst_of_sending_all_deliver() {
    const CHILDREN: usize = 12;
    if is_child() {
        let builder = app(given("DSN")).attach_stacktrace(true).spool_dir(given("SPOOL"));
        let router = install(builder);
        let start_child = |number| {
            errors(20);
            std::thread::sleep(std::time::Duration::from_millis(number as u64));
            fork(|| {
                tracing::error!(target: "app", "from a child");
                router.flush(PATIENCE)
            })
        };
        let children: Vec<_> = (0..CHILDREN).map(start_child).collect();
        return assert!(children.into_iter().all(succeeded) && router.flush(PATIENCE));
    }
    let (sentry, spool) = (FakeSentry::start(), tempfile::tempdir().unwrap());

    finish(child(&sentry.dsn("app")).env("SPOOL", spool.path()));

    let messages = sentry.project("app").messages();
    assert_eq!(messages.iter().filter(|m| *m == "from a child").count(), CHILDREN);
    assert_eq!(messages.len(), 21 * CHILDREN);
}

#[test]
fn a_fork_handler_that_is_older_than_the_router_may_log() {
    extern "C" fn handler() {
        tracing::error!(target: "app", "forking");
    }
    in_own_process(|| {
        // SAFETY: the handler lives for ever, and the timer only ends this process if it hangs.
        unsafe {
            libc::pthread_atfork(Some(handler), Some(handler), None);
            libc::alarm(PATIENCE.as_secs() as u32);
        }
        let sentry = FakeSentry::start();
        let router = install(app(sentry.dsn("app")));

        assert!(succeeded(fork(|| true)) && router.flush(PATIENCE));

        assert_eq!(sentry.project("app").messages(), ["forking"; 2]);
    });
}
