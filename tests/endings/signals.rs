//! `flush_on_signal`. The child sends each signal to itself.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use libc::{SIGINT, SIGTERM};
use test_support::{FakeSentry, PATIENCE, Reply, is_child};
use tokio::signal::unix::{SignalKind, signal};
use tracing::{error, info, info_span};

use crate::common::{block_on, flush, install, only, trace};
use crate::harness::*;

fn raise(signal: i32) {
    // SAFETY: `raise` takes no pointer.
    unsafe { libc::raise(signal) };
}

fn set_handler(signal: i32, handler: libc::sighandler_t) {
    // SAFETY: the handler is the default, or a function that only sets a flag.
    unsafe { libc::signal(signal, handler) };
}

#[test]
fn a_signal_flushes_and_then_kills_whether_or_not_main_goes_on() {
    if is_child() {
        let (signal, then) =
            case().split_once(' ').map(|(a, b)| (a.parse().unwrap(), b.to_owned())).unwrap();
        // A shell starts its background jobs with SIGINT ignored.
        set_handler(signal, libc::SIG_DFL);
        install(with_sessions().flush_on_signal(true).traces_sample_rate(1.0).log_filter("info"));
        std::mem::forget(info_span!("job").entered());
        info!("working");
        error!("last words");
        raise(signal);
        if then == "waits" {
            std::thread::sleep(PATIENCE);
        }
        return;
    }
    for (signal, then) in [(SIGTERM, "waits"), (SIGINT, "waits"), (SIGTERM, "returns")] {
        let ended = run_with(&[("CASE", &format!("{signal} {then}"))]);
        ended.assert_died_by(signal);
        let inbox = ended.sentry.project("app");
        assert_eq!((inbox.messages(), inbox.batched("log").len()), (vec!["last words".into()], 2));
        assert_eq!(trace(&only(inbox.transactions()))["status"], "internal_error");
        assert_eq!(ended.last_session("app"), "exited");
    }
}

#[test]
fn a_silent_server_delays_death_only_until_the_deadline() {
    if is_child() {
        let builder = routes().flush_on_signal(true).request_timeout(PATIENCE * 2);
        install(builder.shutdown_timeout(Duration::from_millis(300)));
        error!("never answered");
        raise(SIGTERM);
        std::thread::sleep(PATIENCE);
        // SAFETY: `_exit` takes no pointer.
        unsafe { libc::_exit(1) }
    }
    let status = child(&FakeSentry::replying(|_| Reply::Silence)).output().unwrap().status;
    assert_eq!(std::os::unix::process::ExitStatusExt::signal(&status), Some(SIGTERM));
}

#[test]
fn a_handler_of_the_programs_own_stays_in_charge() {
    static HAS_RUN: AtomicBool = AtomicBool::new(false);
    extern "C" fn own(_: i32) {
        HAS_RUN.store(true, SeqCst);
    }
    if is_child() {
        let set_own = || set_handler(SIGTERM, own as extern "C" fn(i32) as libc::sighandler_t);
        (case() == "earlier").then(set_own);
        let router = install(routes().flush_on_signal(true));
        (case() == "later").then(set_own);
        if case() == "tokio" {
            block_on(async {
                let mut terminate = signal(SignalKind::terminate()).unwrap();
                raise(SIGTERM);
                terminate.recv().await;
            });
        } else {
            raise(SIGTERM);
            assert!(HAS_RUN.load(SeqCst));
        }
        error!("stopped in good order");
        return flush(&router);
    }
    for case in ["earlier", "later", "tokio"] {
        let ended = run_with(&[("CASE", case)]);
        assert!(ended.status.success(), "{case}: {}", ended.status);
        assert_eq!(ended.events(), ["app stopped in good order"]);
    }
}

#[test]
fn a_forked_child_flushes_its_own_data() {
    let Some(ended) = run(|| {
        install(routes().flush_on_signal(true).attach_stacktrace(false));
        // SAFETY: the child only logs and dies, and `status` outlives the wait.
        let status = unsafe {
            let (forked, mut status) = (libc::fork(), 0);
            if forked == 0 {
                error!("in the daemon");
                raise(SIGTERM);
                std::thread::sleep(PATIENCE);
                libc::_exit(1);
            }
            libc::waitpid(forked, &mut status, 0);
            status
        };
        assert_eq!(libc::WTERMSIG(status), SIGTERM);
    }) else {
        return;
    };
    assert!(ended.status.success(), "{}", ended.stderr);
    assert_eq!(ended.events(), ["app in the daemon"]);
}

#[test]
fn by_default_a_signal_kills_at_once() {
    let Some(ended) = run(|| {
        install(routes().log_filter("info"));
        info!("still in its batch");
        raise(SIGTERM);
    }) else {
        return;
    };
    ended.assert_died_by(SIGTERM);
    assert!(ended.sentry.project("app").requests.is_empty());
}
