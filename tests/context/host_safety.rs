//! Each test has a global subscriber: a scoped one would hide re-entry.

use std::fmt::{self, Debug, Formatter};
use std::thread;

use test_support::{FakeSentry, in_own_process};
use tracing::field::{Empty, debug};
use tracing::{error, info, info_span};
use tracing_sentry_router::{Builder, SentryLayer, set_context, set_tag};
use tracing_subscriber::prelude::*;

use crate::common::{app, crumbs, flush, install, only, span_names};

struct Formats(fn(&mut Formatter<'_>) -> fmt::Result);

impl Debug for Formats {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0(f)
    }
}

fn traced(sentry: &FakeSentry) -> Builder {
    app(sentry).traces_sample_rate(1.0)
}

/// Gives `value` to us in every way there is, then checks that a later error still arrives.
fn survives(value: Formats, check: impl FnOnce(&FakeSentry)) {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(traced(&sentry));
        info_span!("request", field = ?value, late = Empty).in_scope(|| {
            tracing::Span::current().record("late", debug(&value));
            info!(field = ?value, "breadcrumb");
            set_tag("tag", format_args!("{value:?}"));
            error!(field = ?value, error = ?value, "during");
        });
        error!("later");
        flush(&router);
        assert_eq!(sentry.project("app").messages().last().unwrap(), "later");
        check(&sentry);
    });
}

fn during(sentry: &FakeSentry) -> serde_json::Value {
    only(
        sentry
            .project("app")
            .errors()
            .into_iter()
            .filter(|error| error["logentry"]["formatted"] == "during")
            .collect(),
    )
}

#[test]
fn a_debug_impl_may_log_and_is_heard() {
    survives(Formats(|f| (info!("from Debug"), f.write_str("value")).1), |sentry| {
        assert_eq!(during(sentry)["extra"]["late"], "value");
        assert!(crumbs(&during(sentry)).contains(&"from Debug".to_owned()));
    });
}

#[test]
fn a_debug_impl_may_open_a_span() {
    survives(Formats(|f| info_span!("formatting").in_scope(|| f.write_str("value"))), |sentry| {
        let request = sentry
            .project("app")
            .transactions()
            .into_iter()
            .find(|found| found["transaction"] == "request");
        assert!(span_names(&request.unwrap()).contains(&"formatting".to_owned()));
    });
}

#[test]
fn a_debug_impl_may_log_itself_without_end() {
    fn again(f: &mut Formatter<'_>) -> fmt::Result {
        info!(again = ?Formats(again));
        f.write_str("value")
    }
    survives(Formats(again), |sentry| assert_eq!(during(sentry)["extra"]["field"], "value"));
}

#[test]
fn a_debug_impl_may_return_an_error() {
    survives(Formats(|f| f.write_str("half").and(Err(fmt::Error))), |sentry| {
        assert_eq!(during(sentry)["extra"]["field"], "half")
    });
}

#[test]
fn a_debug_impl_may_panic() {
    survives(Formats(|_| panic!("in Debug")), |sentry| {
        assert_eq!(during(sentry)["extra"]["field"], "<panicked while formatting>");
        assert_eq!(sentry.project("app").messages(), ["during", "later"]);
    });
}

#[test]
fn a_panic_under_another_layers_lock_on_the_span_is_reported_and_harms_nothing() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = traced(&sentry).build().unwrap();
        let console = tracing_subscriber::fmt::layer().with_writer(std::io::sink);
        tracing_subscriber::registry().with(console).with(SentryLayer::routed(&router)).init();
        let request = info_span!("request", late = Empty, order = 7).entered();
        let record = std::panic::AssertUnwindSafe(|| {
            _ = request.record("late", debug(Formats(|_| panic!("in fmt"))))
        });
        assert!(std::panic::catch_unwind(record).is_err());
        flush(&router);
        assert_eq!(only(sentry.project("app").errors())["extra"]["order"], 7);
        // The registry cannot reuse a span whose lock is poisoned.
        std::mem::forget(request);
    });
}

#[test]
fn logging_from_a_thread_locals_destructor_works() {
    struct LogsOnDrop;

    impl Drop for LogsOnDrop {
        fn drop(&mut self) {
            set_context("teardown", true);
            error!("from a destructor");
        }
    }

    thread_local! {
        static BEFORE_OURS: LogsOnDrop = const { LogsOnDrop };
        static AFTER_OURS: LogsOnDrop = const { LogsOnDrop };
    }
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(traced(&sentry));
        let worker = thread::spawn(|| {
            BEFORE_OURS.with(|_| ());
            info_span!("request").in_scope(|| error!("alive"));
            AFTER_OURS.with(|_| ());
        });
        worker.join().unwrap();
        flush(&router);
        let inbox = sentry.project("app");
        assert_eq!(inbox.messages(), ["alive", "from a destructor", "from a destructor"]);
        assert_eq!(inbox.errors()[2]["contexts"]["teardown"]["value"], true);
    });
}

#[test]
fn set_up_works_inside_a_runtime_and_context_follows_tasks_across_its_threads() {
    use tracing::Instrument;
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(4).build().unwrap();
        runtime.block_on(async {
            let router = install(traced(&sentry).attach_stacktrace(false));
            let request = |number: u32| {
                let handler = async move {
                    for _ in 0..10 {
                        info!("{number}");
                        tokio::task::yield_now().await;
                    }
                    error!("{number}");
                };
                tokio::spawn(handler.instrument(info_span!("request")))
            };
            for task in (0..100).map(request).collect::<Vec<_>>() {
                task.await.unwrap();
            }
            flush(&router);
        });
        let inbox = sentry.project("app");
        assert_eq!((inbox.errors().len(), inbox.transactions().len()), (100, 100));
        for (error, message) in inbox.errors().iter().zip(inbox.messages()) {
            assert_eq!(crumbs(error), vec![message; 10]);
        }
    });
}
