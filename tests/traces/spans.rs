use serde_json::Value;
use test_support::FakeSentry;
use tracing::field::Empty;
use tracing::{error, info_span};
use tracing_sentry_router::Builder;

use crate::common::{only, run, shop, span_named, span_names, texts, trace};

fn traced(sentry: &FakeSentry) -> Builder {
    shop(sentry).traces_sample_rate(1.0)
}

#[test]
fn a_status_comes_from_an_error_a_panic_or_a_field_which_wins() {
    let sentry = FakeSentry::start();
    run(traced(&sentry).capture_panics(false), || {
        let _request = info_span!("request").entered();
        info_span!("logs").in_scope(|| error!("failed"));
        std::panic::catch_unwind(|| {
            info_span!("panics").in_scope(|| std::panic::resume_unwind(Box::new(())))
        })
        .unwrap_err();
        info_span!("states", sentry.status = Empty)
            .record("sentry.status", "not_found")
            .in_scope(|| error!("failed"));
        drop(info_span!("otel", otel.status_code = "ERROR"));
        drop(info_span!("nonsense", sentry.status = "broken"));
    });
    let transaction = only(sentry.project("app").transactions());
    assert_eq!(
        texts(&transaction["spans"], "status"),
        ["internal_error", "internal_error", "not_found", "internal_error", "ok"]
    );
    assert_eq!(trace(&transaction)["status"], "ok");
}

#[test]
fn a_transaction_says_where_its_name_comes_from_and_a_raw_url_is_not_propagated() {
    let sentry = FakeSentry::start();
    run(traced(&sentry), || {
        drop(info_span!("checkout"));
        drop(info_span!("request", sentry.name = "nightly"));
        drop(info_span!("request", sentry.name = "/cart/7", sentry.source = "url"));
    });
    let inbox = sentry.project("app");
    let source = |envelope: &&test_support::Envelope| {
        format!(
            "{} {}",
            envelope.items[0].json()["transaction_info"]["source"],
            envelope.header["trace"]["transaction"]
        )
    };
    let mut sources: Vec<_> = inbox.envelopes("transaction").iter().map(source).collect();
    sources.sort();
    assert_eq!(sources, [r#""component" "checkout""#, r#""custom" "nightly""#, r#""url" null"#]);
}

#[test]
fn follows_from_becomes_a_link() {
    let sentry = FakeSentry::start();
    run(traced(&sentry), || {
        let cause = info_span!(target: "search", "enqueue");
        info_span!("batch")
            .follows_from(&cause)
            .in_scope(|| _ = info_span!("item").follows_from(&cause));
    });
    let (cause, batch) =
        (only(sentry.project("search").transactions()), only(sentry.project("app").transactions()));
    let link = serde_json::json!([{ "trace_id": trace(&cause)["trace_id"], "span_id": trace(&cause)["span_id"], "sampled": true }]);
    assert_eq!([&trace(&batch)["links"], &span_named(&batch, "item")["links"]], [&link, &link]);
}

#[test]
fn a_forked_span_is_a_transaction_of_its_own_in_the_same_trace() {
    let sentry = FakeSentry::start();
    run(traced(&sentry), || {
        info_span!("worker").in_scope(|| drop(info_span!("job", sentry.transaction = true)))
    });
    let [job, worker] = &sentry.project("app").transactions()[..] else { panic!("expected two") };
    assert_eq!(
        [&trace(job)["parent_span_id"], &trace(job)["trace_id"]],
        [&trace(worker)["span_id"], &trace(worker)["trace_id"]]
    );
    assert!(span_names(worker).is_empty());
}

#[test]
fn ignored_transactions_take_what_they_call_with_them_but_not_their_errors() {
    let sentry = FakeSentry::start();
    run(traced(&sentry).ignore_transactions(["regex:^GET /health"]), || {
        let check = info_span!("request", sentry.name = "GET /health");
        check.in_scope(|| info_span!(target: "billing", "ping").in_scope(|| error!("unhealthy")));
        info_span!("request", sentry.name = Empty).record("sentry.name", "GET /healthz");
    });
    let app = sentry.project("app");
    assert!(app.transactions().is_empty() && sentry.project("billing").transactions().is_empty());
    assert_eq!(
        (app.reported("ignored", "transaction"), app.messages()),
        (2, vec!["unhealthy".to_owned()])
    );
}

#[test]
fn the_children_of_an_ignored_or_dropped_span_move_up() {
    let sentry = FakeSentry::start();
    let builder = traced(&sentry).ignore_spans(["poll"]).before_send_span(|mut span| {
        span.set_op("edited");
        (span.name() != "wrapper").then_some(span)
    });
    run(builder, || {
        let _nest = ["request", "poll", "wrapper", "query"]
            .map(|name| info_span!("span", sentry.name = name).entered());
    });
    let inbox = sentry.project("app");
    let transaction = only(inbox.transactions());
    assert_eq!(span_names(&transaction), ["query"]);
    assert_eq!(transaction["spans"][0]["parent_span_id"], trace(&transaction)["span_id"]);
    assert_eq!([&transaction["spans"][0]["op"], &trace(&transaction)["op"]], ["edited", "edited"]);
    assert_eq!([inbox.reported("ignored", "span"), inbox.reported("before_send", "span")], [1, 1]);
}

#[test]
fn before_send_transaction_changes_or_drops_and_the_spans_are_counted() {
    let sentry = FakeSentry::start();
    let builder = traced(&sentry).before_send_transaction(|mut transaction| {
        transaction.spans_mut().pop();
        transaction.tags_mut().insert("edited".into(), "yes".into());
        (transaction.root().name() == "kept").then_some(transaction)
    });
    run(builder, || {
        for name in ["kept", "dropped"] {
            info_span!("request", sentry.name = name)
                .in_scope(|| (0..3).for_each(|_| drop(info_span!("child"))));
        }
    });
    let inbox = sentry.project("app");
    let kept: Value = only(inbox.transactions());
    assert_eq!((span_names(&kept).len(), &kept["tags"]["edited"]), (2, &"yes".into()));
    assert_eq!(
        [inbox.reported("before_send", "transaction"), inbox.reported("before_send", "span")],
        [1, 1 + 4]
    );
}

#[test]
fn a_thousand_large_spans_give_a_transaction_that_fits_and_a_count_of_the_rest() {
    let (sentry, text) = (FakeSentry::start(), "\"quoted\" ".repeat(70));
    run(traced(&sentry), || {
        info_span!("request").in_scope(|| (0..1000).for_each(|_| drop(info_span!("child", text))))
    });
    let inbox = sentry.project("app");
    let kept = span_names(&only(inbox.transactions())).len() as u64;
    assert!(kept > 400 && inbox.envelopes("transaction")[0].bytes.len() < 800_000);
    assert_eq!(inbox.reported("buffer_overflow", "span"), 1000 - kept);
}
