//! Name lookups. This binary has its own `getaddrinfo`, so no test here asks a name server.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use libc::addrinfo;
use test_support::{FakeSentry, PATIENCE, Reply, in_own_process, is_child};
use tracing_sentry_router::VerifyErrorKind;

use crate::harness::*;

static LOOKUPS: AtomicUsize = AtomicUsize::new(0);
static HAS_MOVED: AtomicBool = AtomicBool::new(false);

/// `hang.test` never gets an answer, and `missing.test` has no address. All else is 127.0.0.1, or
/// 127.0.0.2 once it has moved.
#[unsafe(no_mangle)]
unsafe extern "C" fn getaddrinfo(
    name: *const c_char,
    service: *const c_char,
    hints: *const addrinfo,
    result: *mut *mut addrinfo,
) -> c_int {
    type Lookup = unsafe extern "C" fn(
        *const c_char,
        *const c_char,
        *const addrinfo,
        *mut *mut addrinfo,
    ) -> c_int;
    LOOKUPS.fetch_add(1, SeqCst);
    // SAFETY: the standard library passes a C string; the next symbol of this name is the C
    // library's function, which has this signature and gets our caller's pointers.
    unsafe {
        match CStr::from_ptr(name).to_bytes() {
            b"hang.test" => loop {
                std::thread::park();
            },
            b"missing.test" => libc::EAI_NONAME,
            _ => {
                let real: Lookup =
                    std::mem::transmute(libc::dlsym(libc::RTLD_NEXT, c"getaddrinfo".as_ptr()));
                let address = if HAS_MOVED.load(SeqCst) { c"127.0.0.2" } else { c"127.0.0.1" };
                real(address.as_ptr(), service, hints, result)
            }
        }
    }
}

#[test]
fn many_requests_need_one_lookup() {
    in_own_process(|| {
        let sentry = FakeSentry::start();

        deliver(app(sentry.dsn("app").replace("127.0.0.1", "sentry.test")), || errors(50));

        assert_eq!(sentry.project("app").errors().len(), 50);
        assert_eq!(LOOKUPS.load(SeqCst), 1);
    });
}

#[test]
fn exit_keeps_its_deadline_while_a_lookup_hangs() {
    if is_child() {
        install(app(given("DSN")).flush_on_exit(true).connect_timeout(Duration::from_secs(600)));
        errors(3);
        return eventually("a lookup", || LOOKUPS.load(SeqCst) == 1);
    }
    let began = Instant::now();

    finish(&mut child("http://key@hang.test/1"));

    assert!((2..15).contains(&began.elapsed().as_secs()), "{:?}", began.elapsed());
}

#[test]
fn a_hanging_lookup_is_not_started_again_for_each_retry() {
    in_own_process(|| {
        let router =
            install(app("http://key@hang.test/1").connect_timeout(Duration::from_millis(20)));

        errors(20);
        assert!(!router.flush(Duration::from_secs(1)));

        eventually("a lookup", || LOOKUPS.load(SeqCst) > 0);
        assert_eq!(LOOKUPS.load(SeqCst), 1);
    });
}

#[test]
fn a_test_event_names_a_failed_lookup() {
    in_own_process(|| {
        for host in ["missing.test", "hang.test"] {
            let error = verify_error(app(format!("http://key@{host}/1")).connect_timeout(BRIEFLY));
            assert_eq!(error.kind(), VerifyErrorKind::NameLookup);
            assert!(error.to_string().contains(host), "{error}");
        }
    });
}

#[test]
fn a_host_that_has_moved_is_looked_up_again_after_the_first_failure() {
    let stderr = in_own_process(|| {
        let failures = [status(502), status(503), status(504), Reply::Reset];
        for (number, failure) in failures.into_iter().enumerate() {
            HAS_MOVED.store(false, SeqCst);
            let reply =
                move |_: &_| if HAS_MOVED.load(SeqCst) { failure.clone() } else { Reply::OK };
            let old = FakeSentry::replying(reply);
            let new = FakeSentry::start_at(([127, 0, 0, 2], old.address().port()).into());
            let (router, _) = deliver(
                app(new.dsn("app").replace("127.0.0.2", &format!("o{number}.sentry.test"))),
                || errors(20),
            );
            assert!(new.project("app").requests.is_empty());

            HAS_MOVED.store(true, SeqCst);
            run(&router, || errors(160));
            router.flush(PATIENCE / 6);

            // Up to `max_connections` requests were under way before the first answer.
            assert!(new.project("app").errors().len() >= 156, "{}", stats(&router));
        }
    });
    if let Some(stderr) = stderr {
        let names_option = |warning: &&str| warning.contains("retry_gateway_errors");
        assert_eq!(warnings(&stderr).iter().filter(|it| names_option(it)).count(), 3, "{stderr}");
    }
}
