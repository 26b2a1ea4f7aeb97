use std::sync::Barrier;
use std::thread;
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::Value;
use test_support::FakeSentry;
use tokio::sync::oneshot;
use tokio::task::yield_now;
use tower::{Layer as _, Service};
use tracing::field::Empty;
use tracing::level_filters::LevelFilter;
use tracing::{Instrument, debug_span, error, info, info_span};
use tracing_sentry_router::tower::ServerLayer;
use tracing_sentry_router::{Category, Reason, SentryLayer};
use tracing_subscriber::prelude::*;

use crate::common::{
    app, block_on, crumbs, flush, only, run, shop, span_named, span_names, trace,
    with_this_subscriber,
};

fn named(transactions: Vec<Value>, name: &str) -> Value {
    only(
        transactions.into_iter().filter(|transaction| transaction["transaction"] == name).collect(),
    )
}

#[test]
fn a_trace_that_crosses_projects_is_one_linked_transaction_in_each() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).traces_sample_rate(1.0), || {
        let _request = info_span!("request").entered();
        let _handler = info_span!("handler").entered();
        let _charge = info_span!(target: "billing", "charge").entered();
        let _post = info_span!(target: "billing::ledger", "post").entered();
        info_span!(target: "search", "reindex").in_scope(|| error!(target: "billing", "failed"));
    });
    let [app, billing, search] =
        ["app", "billing", "search"].map(|project| only(sentry.project(project).transactions()));
    assert_eq!(trace(&billing)["parent_span_id"], span_named(&app, "handler")["span_id"]);
    assert_eq!(trace(&search)["parent_span_id"], span_named(&billing, "post")["span_id"]);
    let error = only(sentry.project("billing").errors());
    assert_eq!(trace(&error)["span_id"], trace(&search)["span_id"]);
    for payload in [&billing, &search, &error] {
        assert_eq!(trace(payload)["trace_id"], trace(&app)["trace_id"]);
    }
    let header = &sentry.project("search").envelopes("transaction")[0].header["trace"].clone();
    assert_eq!([&header["public_key"], &header["transaction"]], [&sentry.key("app"), "request"]);
}

#[test]
fn name_op_and_tags_can_be_recorded_late_and_are_not_sent_as_data() {
    let sentry = FakeSentry::start();
    run(app(&sentry).traces_sample_rate(1.0), || {
        let request = info_span!(
            "request",
            sentry.name = Empty,
            sentry.op = "http.server",
            tags.region = "eu",
            size = 1
        )
        .entered();
        drop(info_span!("query", otel.name = "SELECT 1", tags.pool = "main"));
        request.record("sentry.name", "GET /cart").record("size", 2);
    });
    let transaction = only(sentry.project("app").transactions());
    assert_eq!(
        [&transaction["transaction"], &trace(&transaction)["op"], &transaction["tags"]["region"]],
        ["GET /cart", "http.server", "eu"]
    );
    assert_eq!(trace(&transaction)["data"]["size"], 2);
    let query = span_named(&transaction, "SELECT 1");
    assert_eq!(
        [&query["op"], &query["tags"]["pool"]],
        [concat!(module_path!(), "::query"), "main"]
    );
    for control in ["sentry.name", "sentry.op", "otel.name", "tags."] {
        assert!(!transaction.to_string().contains(control), "{control} in {transaction}");
    }
}

#[test]
fn parentage_is_that_of_the_tracing_tree() {
    let sentry = FakeSentry::start();
    let step = || async { yield_now().await };
    run(app(&sentry).traces_sample_rate(1.0), || {
        let handler = async {
            let first = info_span!("first");
            info_span!("second").in_scope(|| drop(info_span!(parent: &first, "adopted")));
            drop(info_span!(parent: None, "detached"));
            tokio::join!(
                step().instrument(info_span!("left")),
                step().instrument(info_span!("right"))
            );
            tokio::spawn(async { drop(info_span!("spawned")) }.in_current_span()).await.unwrap();
            info!("in the request");
            error!(parent: None, "detached error");
        };
        block_on(handler.instrument(info_span!("request")));
    });
    let transactions = sentry.project("app").transactions();
    let (request, detached) =
        (named(transactions.clone(), "request"), named(transactions, "detached"));
    for child in ["first", "second", "left", "right", "spawned"] {
        assert_eq!(
            span_named(&request, child)["parent_span_id"],
            trace(&request)["span_id"],
            "{child}"
        );
    }
    assert_eq!(
        span_named(&request, "adopted")["parent_span_id"],
        span_named(&request, "first")["span_id"]
    );
    assert_ne!(trace(&detached)["trace_id"], trace(&request)["trace_id"]);
    assert!(crumbs(&only(sentry.project("app").errors())).is_empty());
}

#[test]
fn one_span_can_be_entered_on_two_threads_and_left_in_any_order() {
    let sentry = FakeSentry::start();
    run(app(&sentry).traces_sample_rate(1.0), || {
        for round in 0..50 {
            let (request, both_inside) = (info_span!("request", round), Barrier::new(2));
            let work = |span: tracing::Span| {
                let (outer, inner) = (span.enter(), info_span!(parent: &span, "work").entered());
                info!("step of {round}");
                both_inside.wait();
                drop(outer);
                drop(inner);
            };
            thread::scope(|scope| {
                let copy = request.clone();
                scope.spawn(with_this_subscriber(|| work(copy)));
                work(request);
            });
        }
        error!("afterwards");
    });
    let transactions = sentry.project("app").transactions();
    assert_eq!(transactions.len(), 50);
    assert!(transactions.iter().all(|transaction| span_names(transaction) == ["work", "work"]));
    let error = only(sentry.project("app").errors());
    assert!(crumbs(&error).is_empty() && error.get("extra").is_none(), "{error}");
}

#[test]
fn an_explicit_child_of_a_hidden_span_is_attached_to_the_nearest_ancestor() {
    let sentry = FakeSentry::start();
    let router = app(&sentry).traces_sample_rate(1.0).build().unwrap();
    let sees_everything = tracing_subscriber::fmt::layer().with_writer(std::io::sink);
    let subscriber =
        tracing_subscriber::registry().with(sees_everything).with(SentryLayer::routed(&router));
    tracing::subscriber::with_default(subscriber, || {
        let request = info_span!("request", order = 7);
        let hidden = debug_span!(parent: &request, "hidden", unseen = true);
        let deeper = debug_span!(parent: &hidden, "deeper");
        drop(info_span!(parent: &deeper, "child"));
        error!(parent: &deeper, "failed");
        drop(info_span!(parent: &debug_span!("hidden_root"), "orphan"));
    });
    flush(&router);
    let inbox = sentry.project("app");
    let request = named(inbox.transactions(), "request");
    assert_eq!(span_names(&request), ["child"]);
    assert_eq!(span_named(&request, "child")["parent_span_id"], trace(&request)["span_id"]);
    assert_eq!(only(inbox.errors())["extra"], serde_json::json!({ "order": 7 }));
    assert!(trace(&named(inbox.transactions(), "orphan"))["parent_span_id"].is_null());
}

#[test]
fn a_task_that_outlives_its_handler_is_reported_and_does_not_stretch_it() {
    let sentry = FakeSentry::start();
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64();
    let mut between = 0.0;
    run(shop(&sentry).traces_sample_rate(1.0), || {
        block_on(async {
            let ((start_own, own), (start_foreign, foreign)) =
                (oneshot::channel::<()>(), oneshot::channel::<()>());
            let handler = async {
                [
                    tokio::spawn(own.instrument(info_span!("task"))),
                    tokio::spawn(foreign.instrument(info_span!(target: "billing", "receipt"))),
                ]
            };
            let tasks = handler.instrument(info_span!("handler")).await;
            // The tasks' own duration: what is tested is which side of it each end falls on.
            thread::sleep(std::time::Duration::from_millis(20));
            between = now();
            thread::sleep(std::time::Duration::from_millis(20));
            drop((start_own, start_foreign));
            for task in tasks {
                task.await.unwrap().unwrap_err();
            }
        });
    });
    let end = |span: &Value| span["timestamp"].as_f64().unwrap();
    let handler = only(sentry.project("app").transactions());
    assert!(end(&handler) < between);
    assert!(end(&span_named(&handler, "task")) > between);
    assert!(end(&only(sentry.project("billing").transactions())) > between);
}

#[test]
fn a_transaction_keeps_a_thousand_spans_and_counts_the_rest() {
    let sentry = FakeSentry::start();
    let router = run(app(&sentry).traces_sample_rate(1.0), || {
        info_span!("request").in_scope(|| (0..1500).for_each(|_| drop(info_span!("child"))));
    });
    assert_eq!(span_names(&only(sentry.project("app").transactions())).len(), 1000);
    assert_eq!(router.stats()[0].dropped_for(Category::Span, Reason::BufferOverflow), 500);
}

#[test]
fn a_hundred_thousand_nested_spans_do_not_overflow_the_stack() {
    let sentry = FakeSentry::start();
    run(app(&sentry).traces_sample_rate(0.0), || {
        let mut chain = vec![info_span!("root", order = 7)];
        (0..100_000).for_each(|_| chain.push(info_span!(parent: chain.last().unwrap(), "level")));
        error!(parent: chain.last().unwrap(), "at the bottom");
        // Closed on another thread, so that this thread's cache holds the last link to the chain.
        let close = with_this_subscriber(|| chain.into_iter().rev().for_each(drop));
        thread::scope(|scope| drop(scope.spawn(close)));
        let _evicts_the_cache: Vec<_> = (0..200_000).map(|_| info_span!("other")).collect();
    });
    assert_eq!(only(sentry.project("app").errors())["extra"]["order"], 7);
}

#[test]
fn a_request_does_not_inherit_the_errors_of_the_span_whose_memory_it_takes_over() {
    let sentry = FakeSentry::start();
    let router = app(&sentry).build().unwrap();
    let layer = SentryLayer::routed(&router).with_filter(LevelFilter::INFO);
    let console = tracing_subscriber::fmt::layer().with_writer(std::io::sink);
    let subscriber = tracing_subscriber::registry().with(layer).with(console);
    tracing::subscriber::with_default(subscriber, || {
        let request = info_span!("request", http.request.method = "GET", url.path = "/");
        // To the layer it lies in the request, but it does not keep that open.
        let job = request
            .in_scope(|| debug_span!(parent: None, "detached").in_scope(|| info_span!("job")));
        std::thread::spawn(with_this_subscriber(move || drop(request))).join().unwrap();
        job.in_scope(|| error!("late"));
        drop(job);

        let failure = || http::Response::builder().status(500).body(());
        let mut service =
            ServerLayer::new().layer(tower::service_fn(|_| std::future::ready(failure())));
        let request = |number| http::Request::builder().method(&*format!("M{number}")).body(());
        let responses: Vec<_> = (0..20).map(|it| service.call(request(it).unwrap())).collect();
        responses.into_iter().for_each(|response| _ = block_on(response));
    });
    flush(&router);
    assert_eq!(sentry.project("app").errors().len(), 21);
}
