//! The bounds in `docs/limits.md`, against what the allocator has really handed out.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use test_support::{FakeSentry, in_own_process};
use tracing::{error, info, info_span};
use tracing_sentry_router::data::{Attachment, Breadcrumb};
use tracing_sentry_router::{
    Builder, Category, Reason, TraceLifecycle, add_attachment, add_breadcrumb, set_context,
    set_flag, set_tag,
};

use crate::common::{app, install, shop};
use crate::counting::HELD;

const MIB: isize = 1 << 20;

fn growth(work: impl FnOnce()) -> isize {
    let before = HELD.load(Relaxed);
    work();
    HELD.load(Relaxed) - before
}

fn fill_scope() {
    for number in 0..200 {
        set_tag(&format!("tag{number}"), "t".repeat(200));
        set_flag(&format!("flag{number}"), "f".repeat(200));
        set_context(&format!("context{}", number % 24), vec![[("a", 1)]; 300]);
    }
}

/// Floods a project whose encoder is stuck, so that all stays as it was captured, the largest form.
fn queue_stays_within_its_bound(
    options: fn(Builder) -> Builder,
    flooded: Category,
    flood: impl Fn(usize),
) {
    in_own_process(|| {
        let sentry = FakeSentry::down();
        let (is_stuck, stuck) = mpsc::channel();
        let gate = Arc::new(Mutex::new(()));
        let (closed, inside) = (gate.lock().unwrap(), gate.clone());
        let builder = app(&sentry).traces_sample_rate(1.0).enable_backpressure_handling(false);
        let builder =
            builder.max_queue_bytes(4 << 20).flush_on_exit(false).before_send_span(move |span| {
                let _ = (is_stuck.send(()), inside.lock());
                Some(span)
            });
        let router = install(options(builder));
        drop(info_span!("first"));
        router.flush(Duration::ZERO);
        stuck.recv().unwrap();

        let _request = info_span!("request").entered();
        fill_scope();
        let is_full = || router.stats()[0].dropped(flooded) > 100;
        let held = growth(|| (0..4000).take_while(|_| !is_full()).for_each(&flood));
        // The queue's 4 MiB, one batch that is being gathered, and the request's breadcrumbs.
        assert!(held < 5 * MIB + MIB / 2, "holds {held} bytes");
        assert!(router.stats()[0].dropped(flooded) > 0, "the queue never filled");
        std::mem::forget(closed);
    });
}

#[test]
fn logs_with_a_flag_set_between_them_stay_within_the_queues_bound() {
    let text = "x".repeat(2000);
    queue_stays_within_its_bound(
        |it| it.log_filter("info"),
        Category::LogItem,
        |number| info!(flags.odd = number % 2, text, "step"),
    );
}

#[test]
fn logs_and_metrics_with_a_tag_set_between_them_stay_within_the_queues_bound() {
    queue_stays_within_its_bound(
        |it| it.log_filter("info").metric_filter("info"),
        Category::LogItem,
        |number| {
            set_tag("tag0", number);
            info!(counter.steps = 1, "step");
        },
    );
}

#[test]
fn errors_stay_within_the_queues_bound() {
    queue_stays_within_its_bound(
        |it| it,
        Category::Error,
        |number| error!(flags.number = number, "failed"),
    );
}

#[test]
fn errors_that_a_hook_has_seen_stay_within_the_queues_bound() {
    let options = |it: Builder| it.before_send(|event, _| Some(event));
    queue_stays_within_its_bound(options, Category::Error, |number| {
        if number < 100 {
            error!(number, "failed")
        }
    });
}

#[test]
fn transactions_stay_within_the_queues_bound() {
    queue_stays_within_its_bound(
        |it| it,
        Category::Transaction,
        |number| {
            info_span!("job", sentry.transaction = true).in_scope(|| set_tag("tag0", number));
        },
    );
}

#[test]
fn streamed_spans_stay_within_the_queues_bound() {
    queue_stays_within_its_bound(
        |it| it.trace_lifecycle(TraceLifecycle::Stream),
        Category::Span,
        |number| {
            info_span!("step").in_scope(|| set_tag("tag0", number));
        },
    );
}

#[test]
fn what_is_cut_to_size_keeps_no_more_than_that_size() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        install(app(&sentry).scrub_values(["hunter2"]));
        let _request = info_span!("request").entered();
        let huge = "secret: b ".repeat(100_000);
        set_tag("warm", "up");
        let roomy = || Vec::with_capacity(8 << 20);
        let kinds: [(&str, isize, &dyn Fn()); 6] = [
            ("a list", 200_000, &|| set_context("list", vec![1; 200_000])),
            ("a text", 20_000, &|| set_context("text", &huge)),
            ("a flag", 20_000, &|| set_flag("list", vec![1; 200_000])),
            ("a tag", 2_000, &|| set_tag(&huge, &huge)),
            ("a file", 2_000, &|| add_attachment(Attachment::new("empty", roomy()))),
            ("breadcrumbs", 270_000, &|| {
                (0..100).for_each(|_| add_breadcrumb(Breadcrumb::new("ui", &huge)))
            }),
        ];
        for (kind, bound, add) in kinds {
            let held = growth(add);
            assert!(held < bound, "{kind} holds {held} bytes");
        }
    });
}

#[test]
fn spans_that_may_yet_be_kept_are_bounded_for_a_request_and_for_the_process() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(shop(&sentry).keep_failed_traces(true));
        let text = "x".repeat(4000);
        let open_request = || {
            let root = info_span!(parent: None, "daemon");
            for _ in 0..400 {
                drop(info_span!(parent: &root, "step", text));
                drop(info_span!(target: "billing", parent: &root, "charge", text));
            }
            root
        };
        let overflow = || -> u64 {
            let stats = router.stats();
            stats.iter().map(|it| it.dropped_for(Category::Span, Reason::BufferOverflow)).sum()
        };
        let mut roots = Vec::new();
        let one = growth(|| roots.push(open_request()));
        let first_overflow = overflow();
        assert!(one < 2 * MIB + MIB / 4 && first_overflow > 0, "one request holds {one} bytes");
        let all = growth(|| roots.extend((0..30).map(|_| open_request())));
        assert!(one + all < 33 * MIB, "all hold {all} bytes");

        roots.clear();
        let before = overflow();
        drop(open_request());
        assert_eq!(overflow() - before, first_overflow, "the room is given back");
    });
}

#[test]
fn a_span_that_an_idle_thread_once_entered_frees_its_fields_when_it_closes() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        install(app(&sentry).traces_sample_rate(0.0));
        let text = "x".repeat(8000);
        let (to_worker, spans) = mpsc::channel::<tracing::Span>();
        let (to_main, answers) = mpsc::channel();
        // It stays alive, as an idle worker of a runtime does.
        std::thread::spawn(move || {
            for span in spans {
                span.in_scope(|| info!("polled"));
                to_main.send(span).unwrap();
            }
        });
        let request = |text: &str| {
            let root = info_span!("request", a = text, b = text, c = text);
            let child = info_span!(parent: &root, "step", a = text, b = text, c = text);
            for span in [child, root] {
                to_worker.send(span).unwrap();
                drop(answers.recv().unwrap());
            }
        };
        request("");
        let held = growth(|| request(&text));
        assert!(held < 8000, "holds {held} bytes");
    });
}
