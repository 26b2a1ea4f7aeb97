//! A process that has run out of threads or file descriptors. This binary has its own
//! `pthread_create`, because the system's limit on threads does not bind root.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use test_support::{FakeSentry, PATIENCE, Reply, is_child};
use tracing_sentry_router::{Category, Route, Router};

use crate::harness::*;

static IS_OUT_OF_THREADS: AtomicBool = AtomicBool::new(false);

type Pointer = *mut c_void;

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(
    id: Pointer,
    options: Pointer,
    run: Pointer,
    with: Pointer,
) -> c_int {
    if IS_OUT_OF_THREADS.load(SeqCst) {
        return libc::EAGAIN;
    }
    // SAFETY: the next symbol of this name is the C library's function, which takes four pointers.
    unsafe {
        let real: unsafe extern "C" fn(Pointer, Pointer, Pointer, Pointer) -> c_int =
            std::mem::transmute(libc::dlsym(libc::RTLD_NEXT, c"pthread_create".as_ptr()));
        real(id, options, run, with)
    }
}

/// No file or socket can be opened until the result is dropped.
fn use_up_descriptors() -> Vec<File> {
    let limit = libc::rlimit { rlim_cur: 64, rlim_max: 64 };
    // SAFETY: `limit` outlives the call.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }, 0);
    std::iter::from_fn(|| File::open("/dev/null").ok()).collect()
}

/// It makes no call that could prompt a retry.
fn wait_until_sent(router: &Router, count: u64) {
    let sent = || router.stats().iter().map(|stats| stats.sent(Category::Error)).sum::<u64>();
    eventually("the errors are sent", || sent() == count);
}

/// The DSN has a host name, as a lookup wants a thread too.
fn named(sentry: &FakeSentry, project: &str) -> String {
    sentry.dsn(project).replace("127.0.0.1", "sentry.test")
}

#[test]
fn a_thread_that_is_left_sends_for_every_project() {
    if is_child() {
        let router = install(app(given("DSN")).route("second", given("SECOND")));
        errors(1);
        wait_until_sent(&router, 1);
        IS_OUT_OF_THREADS.store(true, SeqCst);
        (0..10).for_each(|number| tracing::error!(target: "second", "error {number}"));
        return wait_until_sent(&router, 11);
    }
    let (first, second) = (FakeSentry::start(), FakeSentry::start());

    finish(child(&first.dsn("app")).env("SECOND", named(&second, "second")));

    assert_eq!(second.project("second").errors().len(), 10);
}

#[test]
fn with_no_thread_left_even_an_unsampled_request_of_another_project_restarts_sending() {
    if is_child() {
        let unsampled = Route::new(given("SECOND")).traces_sample_rate(0.0);
        let router = install(app(given("DSN")).route("second", unsampled));
        IS_OUT_OF_THREADS.store(true, SeqCst);
        errors(3);
        IS_OUT_OF_THREADS.store(false, SeqCst);
        return eventually("the errors are sent", || {
            drop(tracing::info_span!(target: "second", "request"));
            stats_of(&router, &given("DSN")).sent(Category::Error) == 3
        });
    }
    let sentry = FakeSentry::start();

    let stderr = finish(child(&sentry.dsn("app")).env("SECOND", sentry.dsn("second")));

    assert!(matches!(warnings(&stderr)[..], [only] if only.contains("thread")), "{stderr}");
}

#[test]
fn with_no_thread_at_all_a_flush_and_exit_send_on_the_calling_thread() {
    if is_child() {
        let router = install(app(given("DSN")).flush_on_exit(true).shutdown_timeout(PATIENCE));
        IS_OUT_OF_THREADS.store(true, SeqCst);
        errors(3);
        assert!(router.flush(PATIENCE));
        errors(2);
        std::process::exit(0);
    }
    let sentry = FakeSentry::start();

    finish(&mut child(&named(&sentry, "app")));

    assert_eq!(sentry.project("app").errors().len(), 5);
}

#[test]
fn with_no_thread_at_all_exit_keeps_its_deadline_and_fills_the_spool() {
    if is_child() {
        let builder = app(given("DSN")).spool_dir(given("SPOOL")).flush_on_exit(true);
        IS_OUT_OF_THREADS.store(true, SeqCst);
        install(builder.request_timeout(Duration::from_secs(600)));
        errors(3);
        std::process::exit(0);
    }
    let ((sentry, _), spool) = (scripted(vec![Reply::Silence]), tempfile::tempdir().unwrap());
    let began = Instant::now();

    finish(child(&sentry.dsn("app")).env("SPOOL", spool.path()));

    assert!(began.elapsed() < PATIENCE / 2, "{:?}", began.elapsed());
    deliver(app(sentry.dsn("app")).spool_dir(spool.path()), || ());
    assert_eq!(sentry.project("app").errors().len(), 3);
}

#[test]
#[cfg(feature = "rustls")]
fn the_systems_roots_are_read_again_once_there_are_descriptors() {
    if is_child() {
        let router = install(app(given("DSN")));
        let files = use_up_descriptors();
        errors(3);
        assert!(!router.flush(BRIEFLY));
        drop(files);
        return wait_until_sent(&router, 3);
    }
    let server = crate::tls::TlsSentry::start("127.0.0.1");

    finish(child(&server.dsn).env("SSL_CERT_FILE", &server.ca_file));
}

#[test]
fn the_spool_is_sent_once_there_are_descriptors() {
    if std::env::var_os("IS_FIRST_RUN").is_some() {
        install(app(given("DSN")).spool_dir(given("SPOOL")).flush_on_exit(true));
        return errors(3);
    }
    if is_child() {
        let files = use_up_descriptors();
        let router = install(app(given("DSN")).spool_dir(given("SPOOL")));
        assert!(!router.flush(BRIEFLY));
        drop(files);
        return wait_until_sent(&router, 3);
    }
    let (sentry, spool) = (FakeSentry::down(), tempfile::tempdir().unwrap());
    finish(child(&sentry.dsn("app")).env("SPOOL", spool.path()).env("IS_FIRST_RUN", "1"));
    sentry.come_up();

    finish(child(&sentry.dsn("app")).env("SPOOL", spool.path()));
}

#[test]
fn a_batch_whose_timer_could_not_start_and_a_panic_go_when_threads_are_back() {
    if is_child() {
        let router = install(app(given("DSN")).fallback(given("DSN")));
        IS_OUT_OF_THREADS.store(true, SeqCst);
        log();
        std::panic::catch_unwind(|| panic!("caught")).unwrap_err();
        IS_OUT_OF_THREADS.store(false, SeqCst);
        errors(1);
        wait_until_sent(&router, 2);
        return eventually("the log is sent", || stats(&router).sent(Category::LogItem) == 1);
    }
    let sentry = FakeSentry::start();

    finish(&mut child(&sentry.dsn("app")));

    assert_eq!(sentry.project("app").batched("log").len(), 1);
}
