//! The continuous profiler. It hears every thread, so each test has a process of its own.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde_json::Value;
use test_support::{FakeSentry, child_command, in_own_process, is_child};
use tracing::info_span;
use tracing_sentry_router::{Builder, ProfileLifecycle, Route, Router, TraceLifecycle};

use crate::common::{self, flush, only};
use crate::support::{
    Samples, application_work, assert_three_to_one, busy, continuous, timers, wait_until_sampled,
};

fn alone(
    configure: impl FnOnce(Builder, &FakeSentry) -> Builder,
    test: impl FnOnce(&FakeSentry, &Router),
) {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        test(&sentry, &common::install(configure(continuous(&sentry), &sentry)));
    });
}

fn profiled(router: &Router, work: impl FnOnce()) {
    router.start_profiler();
    wait_until_sampled();
    work();
    router.stop_profiler();
    flush(router);
}

fn chunks(sentry: &FakeSentry, project: &str) -> Vec<Value> {
    sentry.project(project).payloads("profile_chunk")
}

fn distinct(chunks: &[Value], key: &str) -> usize {
    chunks.iter().map(|chunk| chunk[key].as_str().unwrap()).collect::<BTreeSet<_>>().len()
}

#[test]
fn outside_any_span_work_goes_to_the_innermost_routed_crate_or_the_fallback() {
    alone(
        |builder, _| builder,
        |sentry, router| {
            profiled(router, || {
                for _ in 0..10 {
                    busy(150, payroll::pay_everyone);
                    std::thread::sleep(Duration::from_millis(100));
                    busy(50, thumbnails::render);
                    busy(30, application_work);
                }
            });
            assert_three_to_one(sentry);
            let app = Samples::sent_to(sentry, "app");
            assert!(app.count("profiling::support::application_work") >= 15);
            assert_eq!((app.count("payroll::"), app.count("thumbnails::")), (0, 0));

            profiled(router, || busy(300, || payroll::pay_and_then(thumbnails::render)));
            assert!(Samples::sent_to(sentry, "thumbnails").count("payroll::pay_and_then") > 0);
            assert_eq!(Samples::sent_to(sentry, "payroll").count("thumbnails::"), 0);
        },
    );
}

#[test]
fn inside_a_span_work_goes_to_the_spans_project_even_with_tracing_off() {
    alone(
        |builder, _| builder,
        |sentry, router| {
            profiled(router, || {
                let _pay = info_span!(target: "payroll", "pay").entered();
                drop(info_span!("child").entered());
                busy(200, thumbnails::render);
            });
            assert!(Samples::sent_to(sentry, "payroll").count("thumbnails::") >= 10);
            assert!(chunks(sentry, "thumbnails").is_empty());
        },
    );
}

#[test]
fn work_of_what_is_off_goes_nowhere() {
    alone(
        |builder, _| builder.route("profiling::continuous::muted", "off"),
        |sentry, router| {
            router.set_route_enabled("payroll", false).unwrap();
            profiled(router, || {
                busy(100, muted::work);
                info_span!("secret", sentry.route = "off")
                    .in_scope(|| busy(100, thumbnails::render));
                busy(150, payroll::pay_everyone);
                router.set_route_enabled("payroll", true).unwrap();
                busy(100, application_work);
            });
            assert!(
                chunks(sentry, "payroll").is_empty() && chunks(sentry, "thumbnails").is_empty()
            );
            let app = Samples::sent_to(sentry, "app");
            assert!(app.count("profiling::support::application_work") >= 5);
            for absent in ["payroll::", "thumbnails::", "profiling::continuous::muted"] {
                assert_eq!(app.count(absent), 0, "{absent}");
            }
        },
    );
}

mod muted {
    #[inline(never)]
    pub fn work() {
        crate::support::application_work();
        std::hint::black_box(());
    }
}

#[test]
fn a_thread_that_never_enters_a_span_is_found_and_named() {
    alone(
        |builder, _| builder,
        |sentry, router| {
            profiled(router, || {
                let work = || {
                    wait_until_sampled();
                    busy(400, payroll::pay_everyone);
                };
                std::thread::Builder::new()
                    .name("clerk".into())
                    .spawn(work)
                    .unwrap()
                    .join()
                    .unwrap();
            });
            let chunk = only(chunks(sentry, "payroll"));
            let thread = &chunk["profile"]["samples"][0]["thread_id"];
            assert_eq!(
                chunk["profile"]["thread_metadata"][thread.as_str().unwrap()]["name"],
                "clerk"
            );
            let names = chunks(sentry, "app")
                .iter()
                .map(|chunk| chunk["profile"]["thread_metadata"].to_string())
                .collect::<String>();
            assert!(!names.contains("sentry-"), "our own threads were sampled: {names}");
        },
    );
}

#[test]
fn a_flush_sends_a_chunk_of_the_run_and_stopping_sends_its_last() {
    alone(
        |builder, _| builder,
        |sentry, router| {
            profiled(router, || {
                busy(100, payroll::pay_everyone);
                flush(router);
                assert_eq!(chunks(sentry, "payroll").len(), 1);
                busy(100, payroll::pay_everyone);
            });
            let run = chunks(sentry, "payroll");
            assert_eq!((distinct(&run, "profiler_id"), distinct(&run, "chunk_id")), (1, 2));

            busy(100, thumbnails::render);
            router.start_profiler();
            wait_until_sampled();
            busy(100, payroll::pay_everyone);
            router.stop_profiler();
            sentry.wait_for("payroll", |inbox| inbox.payloads("profile_chunk").len() == 3);
            assert_eq!(distinct(&chunks(sentry, "payroll"), "profiler_id"), 2);
            assert!(chunks(sentry, "thumbnails").is_empty(), "work between two runs was sent");
        },
    );
}

#[test]
fn exiting_sends_the_open_chunk() {
    if is_child() {
        let router =
            common::install(Router::builder().env().shutdown_timeout(test_support::PATIENCE));
        router.start_profiler();
        wait_until_sampled();
        busy(200, payroll::pay_everyone);
        std::process::exit(0);
    }
    let sentry = FakeSentry::start();
    let mut child = child_command();
    child
        .env("SENTRY_DSN__PAYROLL", sentry.dsn("payroll"))
        .env("SENTRY_PROFILE_SESSION_SAMPLE_RATE", "1");
    assert!(child.output().unwrap().status.success());
    assert!(Samples::sent_to(&sentry, "payroll").count("payroll::") >= 10);
}

#[test]
fn dropping_the_router_sends_the_open_chunk() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = continuous(&sentry).build().unwrap();
        router.start_profiler();
        wait_until_sampled();
        busy(100, payroll::pay_everyone);
        drop(router);
        sentry.wait_for("payroll", |inbox| !inbox.payloads("profile_chunk").is_empty());
    });
}

#[test]
fn transactions_and_streamed_spans_name_the_run_that_has_their_samples() {
    let configure = |builder: Builder, sentry: &FakeSentry| {
        let streamed = Route::new(sentry.dsn("streamed")).trace_lifecycle(TraceLifecycle::Stream);
        builder.traces_sample_rate(1.0).route("streamed", streamed)
    };
    alone(configure, |sentry, router| {
        drop(info_span!("before"));
        profiled(router, || {
            info_span!(target: "payroll", "pay").in_scope(|| busy(100, payroll::pay_everyone));
            let _root = info_span!(target: "streamed", "root").entered();
            info_span!(target: "streamed", "child").in_scope(|| busy(100, application_work));
        });

        assert!(only(sentry.project("app").transactions())["contexts"]["profile"].is_null());
        let (transaction, chunk) =
            (only(sentry.project("payroll").transactions()), only(chunks(sentry, "payroll")));
        assert_eq!(transaction["contexts"]["profile"]["profiler_id"], chunk["profiler_id"]);
        assert_eq!(
            common::trace(&transaction)["data"]["thread.id"],
            chunk["profile"]["samples"][0]["thread_id"]
        );
        let (spans, chunk) =
            (sentry.project("streamed").batched("span"), only(chunks(sentry, "streamed")));
        assert_eq!(spans.len(), 2);
        for attributes in spans.iter().map(|span| &span["attributes"]) {
            assert_eq!(attributes["sentry.profiler_id"]["value"], chunk["profiler_id"]);
            assert_eq!(
                attributes["thread.id"]["value"],
                chunk["profile"]["samples"][0]["thread_id"]
            );
        }
    });
}

#[test]
fn under_the_trace_lifecycle_it_runs_only_while_a_sampled_root_is_open() {
    let configure = |builder: Builder, _: &FakeSentry| {
        builder.traces_sample_rate(1.0).profile_lifecycle(ProfileLifecycle::Trace)
    };
    alone(configure, |sentry, router| {
        router.start_profiler();
        let root = info_span!(target: "payroll", "pay").entered();
        wait_until_sampled();
        drop(info_span!(target: "payroll", parent: None, "another"));
        router.stop_profiler();
        busy(200, payroll::pay_everyone);
        drop(root);
        info_span!(target: "thumbnails", "unsampled", sentry.sampled = false)
            .in_scope(|| busy(100, thumbnails::render));

        let inbox = sentry.wait_for("payroll", |inbox| !inbox.payloads("profile_chunk").is_empty());
        flush(router);
        let chunk = only(inbox.payloads("profile_chunk"));
        assert_eq!(
            inbox.transactions()[1]["contexts"]["profile"]["profiler_id"],
            chunk["profiler_id"]
        );
        assert!(Samples::of(&[chunk]).count("payroll::") >= 10);
        assert!(chunks(sentry, "thumbnails").is_empty());
    });
}

#[test]
fn a_route_that_profiles_its_transactions_gets_no_chunks() {
    let configure = |builder: Builder, sentry: &FakeSentry| {
        let own = Route::new(sentry.dsn("own")).traces_sample_rate(1.0).profiles_sample_rate(1.0);
        builder.route("own", own)
    };
    alone(configure, |sentry, router| {
        profiled(router, || {
            info_span!(target: "own", "job").in_scope(|| busy(100, application_work));
            busy(100, payroll::pay_everyone);
        });
        assert_eq!(
            (sentry.project("own").payloads("profile").len(), chunks(sentry, "own").len()),
            (1, 0)
        );
        assert_eq!(chunks(sentry, "payroll").len(), 1);
    });
}

#[test]
fn a_process_that_lost_the_draw_starts_nothing_until_a_reload_raises_the_rate() {
    alone(
        |builder, _| builder.profile_session_sample_rate(0.0),
        |sentry, router| {
            router.start_profiler();
            info_span!(target: "payroll", "pay").in_scope(|| busy(200, payroll::pay_everyone));
            assert_eq!(timers(), "");
            flush(router);
            assert!(chunks(sentry, "payroll").is_empty());

            router.reload(continuous(sentry)).unwrap();
            profiled(router, || {
                let _pay = info_span!(target: "payroll", "pay").entered();
                router.reload(continuous(sentry).release("office@2.0.0")).unwrap();
                busy(100, payroll::pay_everyone);
            });
            assert_eq!(only(chunks(sentry, "payroll"))["release"], "office@1.0.0");
        },
    );
}

#[test]
#[ignore = "takes 65 seconds"]
fn a_chunk_is_sent_within_a_minute() {
    alone(
        |builder, _| builder,
        |sentry, router| {
            profiled(router, || {
                let start = Instant::now();
                while start.elapsed() < Duration::from_secs(65) {
                    busy(30, payroll::pay_everyone);
                    std::thread::sleep(Duration::from_millis(100));
                }
                assert_eq!(chunks(sentry, "payroll").len(), 1);
            });
            let run = chunks(sentry, "payroll");
            assert_eq!((run.len(), distinct(&run, "profiler_id")), (2, 1));
            for samples in run.iter().map(|chunk| chunk["profile"]["samples"].as_array().unwrap()) {
                let time = |index: usize| samples[index]["timestamp"].as_f64().unwrap();
                assert!(time(samples.len() - 1) - time(0) <= 60.0);
            }
        },
    );
}
