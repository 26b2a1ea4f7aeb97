//! Our panic hook beside the program's own.

use std::panic::{PanicHookInfo, catch_unwind, set_hook, take_hook};

use test_support::is_child;
use tracing::error;

use crate::common::{flush, install, only};
use crate::harness::*;

/// Installs the layer, and `hook` where `CASE` says.
fn install_beside(hook: fn(&PanicHookInfo<'_>)) -> tracing_sentry_router::Router {
    if case() == "earlier" {
        set_hook(Box::new(hook));
    }
    let router = install(with_sessions());
    match &*case() {
        "replacing" => set_hook(Box::new(hook)),
        "then ours" | "after ours" => {
            let (ours, is_first) = (take_hook(), case() == "then ours");
            set_hook(Box::new(move |info| {
                is_first.then(|| hook(info));
                ours(info);
                (!is_first).then(|| hook(info));
            }));
        }
        _ => {}
    }
    router
}

const PLACES: [&str; 4] = ["earlier", "replacing", "after ours", "then ours"];

#[test]
fn a_panic_arrives_though_another_hook_aborts() {
    if is_child() {
        install_beside(|_| std::process::abort());
        return billing::run(|| panic!("overflow"));
    }
    for (place, crashes) in PLACES[..3].iter().flat_map(|&it| [(it, "false"), (it, "true")]) {
        let ended = run_with(&[("CASE", place), ("SENTRY_CAPTURE_CRASHES", crashes)]);
        ended.assert_died_by(libc::SIGABRT);
        assert_eq!(ended.events(), ["billing panic: overflow"], "{place}");
        assert_eq!(ended.last_session("billing"), "crashed");
    }
}

#[test]
fn a_panic_arrives_though_another_hook_exits() {
    if is_child() {
        install_beside(|_| std::process::exit(3));
        return billing::run(|| panic!("overflow"));
    }
    let ended = run_with(&[("CASE", "earlier")]);
    assert_eq!((ended.status.code(), &*ended.last_session("billing")), (Some(3), "crashed"));
    assert_eq!(ended.events(), ["billing panic: overflow"]);
}

#[test]
fn a_hook_that_logs_the_panic_gives_one_event_wherever_it_is_set() {
    if is_child() {
        let router = install_beside(|info| {
            eprintln!("the hook ran");
            error!("{info}");
        });
        for message in ["overflow", "overflow", "underflow"] {
            catch_unwind(|| panic!("{message}")).unwrap_err();
            flush(&router);
        }
        return;
    }
    for place in PLACES {
        let ended = run_with(&[("CASE", place)]);
        let panics = ["app panic: overflow", "app panic: overflow", "app panic: underflow"];
        assert_eq!(ended.events(), panics, "{place}");
        assert_eq!(ended.stderr.matches("the hook ran").count(), 3);
        assert!(!ended.stderr.contains("warning"), "{}", ended.stderr);
    }
}

#[test]
fn a_logged_panic_that_was_sent_before_our_hook_ran_is_not_sent_again() {
    let Some(ended) = run(|| {
        let (router, ours) = (install(with_sessions()), take_hook());
        set_hook(Box::new(move |info| {
            error!("{info}");
            flush(&router);
            ours(info);
        }));
        catch_unwind(|| panic!("overflow")).unwrap_err();
    }) else {
        return;
    };
    assert_eq!((ended.events().len(), &*ended.last_session("app")), (1, "unhandled"));
}

#[test]
fn other_errors_from_a_hook_or_a_destructor_are_still_sent() {
    struct Transaction;
    impl Drop for Transaction {
        fn drop(&mut self) {
            error!(target: "search", "rolled back after the panic: overflow");
        }
    }
    if is_child() {
        install_beside(|_| error!(target: "billing", "cannot save the state"));
        let work = || {
            let _transaction = Transaction;
            panic!("overflow")
        };
        return (0..2).for_each(|_| drop(catch_unwind(work)));
    }
    for place in PLACES {
        let each = [
            "app panic: overflow",
            "billing cannot save the state",
            "search rolled back after the panic: overflow",
        ];
        assert_eq!(
            run_with(&[("CASE", place)]).events(),
            each.map(|it| [it; 2]).concat(),
            "{place}"
        );
    }
}

#[test]
fn color_eyre_and_our_hook_both_report() {
    let Some(ended) = run(|| {
        install(routes());
        color_eyre::install().unwrap();
        panic!("overflow");
    }) else {
        return;
    };
    assert_eq!(ended.events(), ["app panic: overflow"]);
    assert!(ended.stderr.contains("The application panicked") && !ended.stderr.contains("warning"));
}

#[test]
fn a_hook_that_cannot_be_taken_back_is_warned_of() {
    let Some(ended) = run(|| {
        install(routes());
        let _never_called = take_hook();
        panic!("overflow");
    }) else {
        return;
    };
    assert_eq!(ended.stderr.matches("warning: the panic hook was replaced").count(), 1);
}

#[test]
fn a_panic_on_a_small_stack_does_not_abort() {
    #[inline(never)]
    fn deep() {
        let used = [0_u8; 10 * 1024];
        std::hint::black_box(&used);
        catch_unwind(|| billing::run(|| panic!("little room"))).unwrap_err();
        std::hint::black_box(&used);
    }
    let Some(ended) = run(|| {
        install(with_sessions().traces_sample_rate(1.0).before_send(|event, _| Some(event)));
        std::thread::Builder::new().stack_size(32 * 1024).spawn(deep).unwrap().join().unwrap();
    }) else {
        return;
    };
    assert!(ended.status.success(), "{}", ended.stderr);
    assert_eq!(only(ended.sentry.project("billing").errors())["level"], "fatal");
}
