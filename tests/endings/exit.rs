//! Leaving `main`: open spans, sessions, and the error that it returns.

use std::error::Error;
use std::panic::catch_unwind;

use test_support::is_child;
use tracing::{error, info_span};
use tracing_sentry_router::{TraceLifecycle, capture_fatal, last_event_id};

use crate::common::{flush, install, only, span_named, texts, trace};
use crate::harness::*;

#[test]
fn open_spans_are_sent_as_aborted_and_finished_ones_as_they_were() {
    let Some(ended) = run(|| {
        install(routes().traces_sample_rate(1.0));
        let _job = info_span!("job").entered();
        drop(info_span!("finished"));
        let _step = info_span!("step").entered();
        let _inner = info_span!("inner").entered();
        let _charge = info_span!(target: "billing", "charge").entered();
        error!(target: "billing", "declined");
        std::process::exit(0);
    }) else {
        return;
    };
    let job = only(ended.sentry.project("app").transactions());
    assert_eq!(trace(&job)["status"], "aborted");
    let statuses =
        ["finished", "step", "inner"].map(|name| span_named(&job, name)["status"].clone());
    assert_eq!(statuses, ["ok", "aborted", "aborted"]);
    let charge = only(ended.sentry.project("billing").transactions());
    assert_eq!(trace(&charge)["status"], "internal_error");
}

#[test]
fn a_span_that_the_guard_ended_is_not_sent_again() {
    if is_child() {
        let streams = case() == "stream";
        let lifecycle = if streams { TraceLifecycle::Stream } else { TraceLifecycle::Static };
        let router = install(routes().traces_sample_rate(1.0).trace_lifecycle(lifecycle));
        let _job = info_span!("job").entered();
        let _step = info_span!("step").entered();
        return drop(router.guard());
    }
    assert_eq!(run_with(&[("CASE", "static")]).sentry.project("app").transactions().len(), 1);
    assert_eq!(run_with(&[("CASE", "stream")]).sentry.project("app").batched("span").len(), 2);
}

#[test]
fn a_caught_panic_leaves_its_session_unhandled_and_later_errors_still_count() {
    let Some(ended) = run(|| {
        let router = install(with_sessions());
        catch_unwind(|| billing::run(|| panic!("caught"))).unwrap_err();
        flush(&router);
        error!(target: "billing", "declined");
    }) else {
        return;
    };
    let updates = ended.sentry.project("billing").payloads("session");
    assert_eq!(updates.last().unwrap()["errors"], 2);
    assert_eq!(texts(&updates.into(), "status"), ["ok", "ok", "unhandled"]);
    assert_eq!(ended.last_session("app"), "exited");
}

#[test]
fn only_the_panic_that_ends_the_process_is_a_crash() {
    if is_child() {
        let router = install(with_sessions());
        let _guard = (case() == "guard").then(|| router.guard());
        catch_unwind(|| billing::run(|| panic!("caught"))).unwrap_err();
        panic!("fatal");
    }
    let knows_status = cfg!(all(target_os = "linux", target_env = "gnu"));
    for case in ["guard"].into_iter().chain(knows_status.then_some("status")) {
        let ended = run_with(&[("CASE", case)]);
        assert_eq!(
            [ended.last_session("billing"), ended.last_session("app")],
            ["unhandled", "crashed"]
        );
    }
}

#[test]
fn sessions_are_started_and_ended_by_hand() {
    let Some(ended) = run(|| {
        let router = install(routes().release("shop@1"));
        error!("before any session");
        router.start_session();
        error!("in the first");
        router.start_session();
        catch_unwind(|| panic!("in the second")).unwrap_err();
        router.end_session();
        error!("between sessions");
        router.start_session();
    }) else {
        return;
    };
    let mut ends = ended.sentry.project("app").payloads("session");
    ends.retain(|update| update["status"] != "ok");
    ends.sort_by_key(|update| update["started"].to_string());
    let ends: Vec<_> = ends.iter().map(|it| format!("{} {}", it["status"], it["errors"])).collect();
    assert_eq!(ends, [r#""exited" 1"#, r#""unhandled" 1"#, r#""exited" 0"#]);
}

#[test]
fn the_last_event_id_after_a_caught_panic_is_that_of_the_panic() {
    let Some(ended) = run(|| {
        install(routes());
        error!("earlier");
        catch_unwind(|| billing::run(|| panic!("caught"))).unwrap_err();
        eprintln!("first {}", last_event_id().unwrap());
        catch_unwind(|| info_span!(target: "search", "find").in_scope(|| panic!())).unwrap_err();
    }) else {
        return;
    };
    let id = only(ended.sentry.project("billing").errors())["event_id"].clone();
    assert!(ended.stderr.contains(&format!("first {}", id.as_str().unwrap())), "{}", ended.stderr);
}

#[test]
fn main_can_report_every_kind_of_error_that_it_may_return() {
    #[derive(Debug)]
    enum Fault {
        NoConfig,
    }
    let Some(ended) = run(|| {
        install(routes());
        let parse = || "x".parse::<u8>();
        assert_eq!(capture_fatal!("7".parse::<u8>()), Ok(7));
        capture_fatal!(parse()).unwrap_err();
        capture_fatal!(parse().map_err(Box::<dyn Error>::from)).unwrap_err();
        capture_fatal!(parse().map_err(Box::<dyn Error + Send + Sync>::from)).unwrap_err();
        capture_fatal!(anyhow::Context::context(parse(), "no port")).unwrap_err();
        capture_fatal!(Err::<(), _>("plain text")).unwrap_err();
        capture_fatal!(Err::<(), _>(Fault::NoConfig)).unwrap_err();
    }) else {
        return;
    };
    let parse = "app ParseIntError: invalid digit found in string";
    let others = ["app Error: no port", "app Error: plain text", "app Error: NoConfig"];
    assert_eq!(ended.events(), [[parse; 3], others].concat());
    let errors = ended.sentry.project("app").errors();
    assert!(errors.iter().all(|error| error["level"] == "fatal"));
    assert_eq!(errors[3]["exception"]["values"][0]["type"], "ParseIntError");
}
