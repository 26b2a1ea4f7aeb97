//! `capture_crashes`.

use std::hint::black_box;
use std::path::{Path, PathBuf};
use std::time::Duration;

use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV};
use test_support::{FakeSentry, PATIENCE, is_child};
use tracing::{error, info, info_span};

use crate::common::{crumbs, install, only, texts};
use crate::harness::*;

#[inline(never)]
fn write_to_nowhere() {
    // SAFETY: none. The fault is what is tested.
    unsafe { black_box(8 as *mut u8).write_volatile(1) }
}

#[inline(never)]
fn recurse(depth: u64) -> u64 {
    if black_box(true) { black_box(recurse(black_box([depth; 32])[1] + 1)) + 1 } else { 0 }
}

/// Crashes as `CASE` says.
fn crash() {
    match &*case() {
        "write" => write_to_nowhere(),
        // SAFETY: as above.
        "call" => unsafe { std::mem::transmute::<usize, fn()>(black_box(16))() },
        "overflow" => _ = black_box(recurse(0)),
        "allocation" => _ = black_box(Vec::<u8>::with_capacity(1 << 62)),
        "abort" => std::process::abort(),
        // SAFETY: `raise` takes no pointer.
        signal => _ = unsafe { libc::raise(signal.parse().unwrap()) },
    }
    black_box(());
}

fn records(spool: &Path) -> Vec<PathBuf> {
    spool.join("crashes").read_dir().unwrap().map(|entry| entry.unwrap().path()).collect()
}

#[test]
fn a_crash_is_one_fatal_event_for_the_crate_on_its_stack_with_what_was_queued() {
    if is_child() {
        install(with_sessions().capture_crashes(true).log_filter("info"));
        let _request = info_span!("request", order = 7).entered();
        info!("started");
        error!(target: "search", "earlier");
        return billing::run(crash);
    }
    for (case, signal, title) in [
        ("write", SIGSEGV, "SIGSEGV: invalid memory access"),
        ("call", SIGSEGV, "SIGSEGV: invalid memory access"),
        ("allocation", SIGABRT, "SIGABRT: the process aborted"),
        ("abort", SIGABRT, "SIGABRT: the process aborted"),
        (&SIGBUS.to_string(), SIGBUS, "SIGBUS: bus error"),
        (&SIGILL.to_string(), SIGILL, "SIGILL: illegal instruction"),
        (&SIGFPE.to_string(), SIGFPE, "SIGFPE: arithmetic fault"),
    ] {
        let spool = tempfile::tempdir().unwrap();
        let ended =
            run_with(&[("CASE", case), ("SENTRY_SPOOL_DIR", spool.path().to_str().unwrap())]);
        ended.assert_died_by(signal);
        assert_eq!(ended.events(), [&format!("billing {title}"), "search earlier"], "{case}");
        let error = only(ended.sentry.project("billing").errors());
        assert_eq!((&error["level"], &error["extra"]["order"]), (&"fatal".into(), &7.into()));
        assert_eq!(error["exception"]["values"][0]["mechanism"]["handled"], false);
        assert_eq!(crumbs(&error), ["started", "earlier"]);
        let functions = texts(frames(&error), "function");
        assert!(functions.contains(&"endings::crashes::crash".into()), "{functions:?}");
        assert!(!functions.iter().any(|name| name.contains("tracing_sentry_router")));
        assert_eq!(ended.sentry.project("app").batched("log").len(), 1);
        assert_eq!(
            [ended.last_session("billing"), ended.last_session("app")],
            ["crashed", "exited"]
        );
        assert_eq!(records(spool.path()), [] as [PathBuf; 0]);
    }
}

#[test]
fn a_stack_overflow_still_prints_and_aborts_also_after_a_caught_panic() {
    if is_child() {
        install(routes());
        std::panic::catch_unwind(|| panic!("caught")).unwrap_err();
        return info_span!(target: "search", "find").in_scope(crash);
    }
    for is_on in ["false", "true"] {
        let ended = run_with(&[("CASE", "overflow"), ("SENTRY_CAPTURE_CRASHES", is_on)]);
        ended.assert_died_by(SIGABRT);
        assert!(ended.stderr.contains("has overflowed its stack"));
        if is_on == "true" {
            assert_eq!(ended.events(), ["app panic: caught", "search SIGSEGV: stack overflow"]);
            let error = only(ended.sentry.project("search").errors());
            assert!(
                texts(frames(&error), "function").contains(&"endings::crashes::recurse".into())
            );
        }
    }
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_stack_that_cannot_be_walked_is_still_reported_under_its_own_signal() {
    let Some(ended) = run(|| {
        install(routes().capture_crashes(true));
        // SAFETY: none. The fault is what is tested.
        unsafe { std::arch::asm!("mov rsp, 64", "mov rbp, 64", "ud2") }
    }) else {
        return;
    };
    ended.assert_died_by(SIGILL);
    assert_eq!(ended.events(), ["app SIGILL: illegal instruction"]);
}

#[test]
fn an_earlier_handler_still_runs() {
    extern "C" fn earlier(_: i32) {
        // SAFETY: `_exit` takes no pointer.
        unsafe { libc::_exit(42) }
    }
    let Some(ended) = run(|| {
        // SAFETY: the handler only exits.
        unsafe { libc::signal(SIGSEGV, earlier as extern "C" fn(i32) as libc::sighandler_t) };
        install(routes().capture_crashes(true));
        write_to_nowhere();
    }) else {
        return;
    };
    assert_eq!(ended.status.code(), Some(42));
    assert_eq!(ended.events(), ["app SIGSEGV: invalid memory access"]);
}

#[test]
fn a_handler_that_mends_its_own_faults_keeps_working_and_a_real_crash_is_reported() {
    use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};
    static PAGE: AtomicPtr<libc::c_void> = AtomicPtr::new(std::ptr::null_mut());
    static OURS: std::sync::OnceLock<libc::sigaction> = std::sync::OnceLock::new();
    type Handler = extern "C" fn(i32, *mut libc::siginfo_t, *mut libc::c_void);
    extern "C" fn mend(signal: i32, info: *mut libc::siginfo_t, context: *mut libc::c_void) {
        // SAFETY: the page is ours, and the handler before this one takes these arguments.
        unsafe {
            if (*info).si_addr() == PAGE.load(SeqCst) {
                libc::mprotect(PAGE.load(SeqCst), 1, libc::PROT_READ | libc::PROT_WRITE);
            } else {
                std::mem::transmute::<usize, Handler>(OURS.wait().sa_sigaction)(
                    signal, info, context,
                );
            }
        }
    }
    let Some(ended) = run(|| {
        install(routes().capture_crashes(true));
        // SAFETY: the actions are valid when zeroed, and `mend` makes the page writable.
        unsafe {
            let (mut action, mut ours): (libc::sigaction, _) = std::mem::zeroed();
            (action.sa_sigaction, action.sa_flags) = (mend as Handler as usize, libc::SA_SIGINFO);
            libc::sigaction(SIGSEGV, &action, &mut ours);
            OURS.get_or_init(|| ours);
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
            PAGE.store(libc::mmap(std::ptr::null_mut(), 1, libc::PROT_NONE, flags, -1, 0), SeqCst);
            PAGE.load(SeqCst).cast::<u8>().write_volatile(1);
        }
        billing::run(write_to_nowhere);
    }) else {
        return;
    };
    ended.assert_died_by(SIGSEGV);
    assert_eq!(ended.events(), ["billing SIGSEGV: invalid memory access"]);
}

#[test]
fn a_panic_that_aborts_stays_one_event() {
    extern "C" fn callback() {
        panic!("in a callback from C");
    }
    let Some(ended) = run(|| {
        install(with_sessions().capture_crashes(true));
        callback();
    }) else {
        return;
    };
    ended.assert_died_by(SIGABRT);
    assert_eq!(ended.events(), ["app panic: in a callback from C"]);
    assert_eq!(ended.last_session("app"), "crashed");
}

#[test]
fn nothing_is_sent_or_written_when_it_is_off_or_consent_is_withheld() {
    if is_child() {
        install(routes()).set_enabled(case() == "true");
        return write_to_nowhere();
    }
    for (is_on, has_consent) in [("false", "true"), ("true", "false")] {
        let spool = tempfile::tempdir().unwrap();
        let folder = ("SENTRY_SPOOL_DIR", spool.path().to_str().unwrap());
        let ended = run_with(&[("CASE", has_consent), ("SENTRY_CAPTURE_CRASHES", is_on), folder]);
        ended.assert_died_by(SIGSEGV);
        assert!(ended.events().is_empty());
        assert!(is_on == "false" || records(spool.path()).is_empty());
    }
}

#[test]
fn the_next_start_sends_a_crash_that_could_not_be_reported_in_time() {
    if is_child() {
        let builder = with_sessions().capture_crashes(true);
        if case() == "next" {
            return drop(install(builder.release("shop@2")));
        }
        let builder = builder.shutdown_timeout(Duration::from_millis(200));
        install(builder.before_send(|event, _| (std::thread::sleep(PATIENCE), Some(event)).1));
        return billing::run(write_to_nowhere);
    }
    let id = regex::Regex::new(r#""debug_id":"\w{8}"#).unwrap();
    for is_same_build in [true, false] {
        let (sentry, spool) = (FakeSentry::start(), tempfile::tempdir().unwrap());
        let start = |case| {
            child(&sentry).env("CASE", case).env("SENTRY_SPOOL_DIR", spool.path()).output().unwrap()
        };
        assert!(!start("crash").status.success());
        let [record] = &records(spool.path())[..] else { panic!("no record was left") };
        let text = std::fs::read_to_string(record).unwrap();
        assert!(!text.contains(&sentry.key("billing")));
        if !is_same_build {
            std::fs::write(record, &*id.replace_all(&text, r#""debug_id":"00000000"#)).unwrap();
        }
        std::fs::write(record.with_file_name("1-1.v1.crash"), &text[..text.len() - 9]).unwrap();

        assert!(start("next").status.success() && start("next").status.success());

        let error = only(sentry.project(if is_same_build { "billing" } else { "app" }).errors());
        assert_eq!([&error["release"], &error["level"]], ["shop@1", "fatal"]);
        let innermost = frames(&error).as_array().unwrap().last().unwrap();
        if is_same_build {
            assert_eq!(innermost["function"], "endings::crashes::write_to_nowhere");
        } else {
            assert!(innermost["instruction_addr"].is_string() && innermost["function"].is_null());
            assert!(
                error["debug_meta"]["images"][0]["debug_id"]
                    .as_str()
                    .unwrap()
                    .starts_with("00000000-")
            );
        }
        assert!(records(spool.path()).is_empty());
    }
}
