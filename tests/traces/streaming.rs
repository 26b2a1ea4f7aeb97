use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};
use std::thread;

use test_support::{FakeSentry, PATIENCE, Reply};
use tracing::{Span, error, info_span};
use tracing_sentry_router::{Category, Reason, Router, TraceLifecycle};

use crate::common::{flush, only, run_on, shop, texts, with_this_subscriber};

fn streaming(sentry: &FakeSentry) -> tracing_sentry_router::Builder {
    shop(sentry)
        .traces_sample_rate(1.0)
        .trace_lifecycle(TraceLifecycle::Stream)
        .enable_backpressure_handling(false)
}

fn add(root: &Span, name: &str, count: usize, text: &str) {
    (0..count).for_each(|_| drop(info_span!(parent: root, "child", sentry.name = name, text)));
}

fn app_stats(router: &Router) -> tracing_sentry_router::ProjectStats {
    router.stats().pop().unwrap()
}

fn batch_sizes(sentry: &FakeSentry) -> Vec<u64> {
    sentry
        .project("app")
        .envelopes("span")
        .iter()
        .map(|envelope| envelope.items[0].header["item_count"].as_u64().unwrap())
        .collect()
}

#[test]
fn each_project_gets_version_2_spans_with_a_segment_of_its_own() {
    let sentry = FakeSentry::start();
    run_on(&streaming(&sentry).release("shop@1").build().unwrap(), || {
        let _request = info_span!("request", user.id = 7, tags.region = "eu").entered();
        let _charge = info_span!(target: "billing", "charge", sentry.op = "payment").entered();
        info_span!(target: "billing", "post", cents = 5).in_scope(|| error!("failed"));
    });
    let (request, billing) =
        (only(sentry.project("app").batched("span")), sentry.project("billing"));
    let [post, charge] = &billing.batched("span")[..] else { panic!("expected two") };
    assert_eq!(
        [&request["is_segment"], &charge["is_segment"], &post["is_segment"]],
        [true, true, false]
    );
    assert_eq!(
        [&charge["parent_span_id"], &post["parent_span_id"]],
        [&request["span_id"], &charge["span_id"]]
    );
    assert_eq!([&post["status"], &charge["status"]], ["error", "ok"]);
    assert_eq!(post["attributes"]["cents"], serde_json::json!({ "type": "integer", "value": 5 }));
    let values = ["sentry.segment.name", "sentry.release", "user.id"]
        .map(|key| &post["attributes"][key]["value"]);
    assert_eq!(values, ["charge", "shop@1", "7"]);
    assert_eq!(
        [&charge["attributes"]["sentry.op"]["value"], &request["attributes"]["region"]["value"]],
        ["payment", "eu"]
    );
    assert_eq!(billing.envelopes("span")[0].header["trace"]["trace_id"], post["trace_id"]);
    assert!(billing.transactions().is_empty());
}

#[test]
fn a_bucket_that_reaches_its_count_or_bytes_leaves_alone() {
    for (count, text) in [(1000, String::new()), (70, "x".repeat(8000))] {
        let sentry = FakeSentry::start();
        let router = streaming(&sentry).build().unwrap();
        run_on(&router, || {
            let (quiet, busy) = (info_span!("quiet"), info_span!("busy"));
            add(&quiet, "waits", 1, "");
            add(&busy, "fills", count, &text);
            // The quiet bucket is older, so it would come first if it went along or by its timer.
            let first =
                sentry.wait_for("app", |inbox| !inbox.requests.is_empty()).requests.remove(0);
            assert_eq!(
                texts(&first.envelope.items[0].json()["items"], "name")
                    .into_iter()
                    .collect::<HashSet<_>>(),
                ["fills".to_owned()].into()
            );
        });
        assert_eq!(sentry.project("app").batched("span").len(), count + 3);
    }
}

#[test]
fn a_busy_trace_does_not_put_off_a_quiet_ones_deadline() {
    let (has_arrived, arrived) = mpsc::channel();
    let sentry = FakeSentry::replying(move |request| {
        if request.envelope.bytes.windows(7).any(|bytes| bytes == b"\"waits\"") {
            let _ = has_arrived.send(());
        }
        Reply::OK
    });
    run_on(&streaming(&sentry).build().unwrap(), || {
        let (quiet, busy) = (info_span!("quiet"), info_span!("busy"));
        add(&quiet, "waits", 1, "");
        let has_left = (0..PATIENCE.as_secs() * 2).any(|_| {
            add(&busy, "fills", 1001, "");
            arrived.recv_timeout(std::time::Duration::from_millis(500)).is_ok()
        });
        assert!(has_left, "the quiet trace starved");
    });
}

#[test]
fn a_bucket_is_sent_once_however_many_spans_follow() {
    let sentry = FakeSentry::start();
    run_on(&streaming(&sentry).build().unwrap(), || add(&info_span!("huge"), "child", 5499, ""));
    let sizes = batch_sizes(&sentry);
    assert_eq!(sizes.iter().sum::<u64>(), 5500);
    // One more if the timer happened to fall within the run.
    assert!(sizes.len() <= 7 && sizes.iter().all(|&size| size <= 1000), "{sizes:?}");
}

#[test]
fn flushes_and_shutdowns_drain_each_span_once_while_threads_go_on_adding() {
    let sentry = FakeSentry::start();
    let router = streaming(&sentry).shutdown_timeout(PATIENCE).build().unwrap();
    let is_over = AtomicBool::new(false);
    let added: usize = run_on(&router, || {
        thread::scope(|scope| {
            let adder = || {
                let root = info_span!("root");
                1 + (0..1000)
                    .take_while(|_| !is_over.load(SeqCst))
                    .inspect(|_| (add(&root, "child", 1, ""), thread::yield_now()).0)
                    .count()
            };
            let adders: Vec<_> = (0..3).map(|_| scope.spawn(with_this_subscriber(adder))).collect();
            for round in 0..10 {
                drop(info_span!("marker"));
                if round % 2 == 0 {
                    flush(&router)
                } else {
                    drop(router.guard())
                }
                let spans = sentry.project("app").batched("span");
                assert_eq!(spans.iter().filter(|span| span["name"] == "marker").count(), round + 1);
            }
            is_over.store(true, SeqCst);
            adders.into_iter().map(|adder| adder.join().unwrap()).sum()
        })
    });
    let ids = texts(&sentry.project("app").batched("span").into(), "span_id");
    assert_eq!((ids.len(), ids.iter().collect::<HashSet<_>>().len()), (added + 10, added + 10));
}

#[test]
fn buckets_and_queue_together_are_capped_and_the_drops_are_counted() {
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let sentry = FakeSentry::replying(move |_| (released.lock().unwrap().recv(), Reply::OK).1);
    let router = streaming(&sentry).max_queue_bytes(64 * 1024).build().unwrap();
    let text = "x".repeat(4000);
    let subscriber = tracing_subscriber::layer::SubscriberExt::with(
        tracing_subscriber::registry(),
        tracing_sentry_router::SentryLayer::routed(&router),
    );
    tracing::subscriber::with_default(subscriber, || {
        (0..3000).for_each(|_| drop(info_span!("trace", text)))
    });

    let stats = app_stats(&router);
    let (held, dropped) =
        (stats.queued(Category::Span), stats.dropped_for(Category::Span, Reason::QueueOverflow));
    assert!(held < 1200, "{held} spans of 4 kB are more than 4 MiB and a queue");
    assert!(dropped > 0);
    drop(release);
    router.flush(PATIENCE);
    let inbox = sentry.project("app");
    assert_eq!(inbox.batched("span").len() as u64 + inbox.reported("queue_overflow", "span"), 3000);
}
