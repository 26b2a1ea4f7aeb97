//! Name lookups. This binary has its own `getaddrinfo`, so no test here asks a name server.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use libc::addrinfo;
use test_support::{FakeSentry, in_own_process, is_child};
use tracing_sentry_router::VerifyErrorKind;

use crate::harness::*;

static LOOKUPS: AtomicUsize = AtomicUsize::new(0);

/// `hang.test` never gets an answer, `missing.test` has no address, and all else is 127.0.0.1.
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
                real(c"127.0.0.1".as_ptr(), service, hints, result)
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
