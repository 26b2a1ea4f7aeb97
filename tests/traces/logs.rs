use serde_json::json;
use test_support::FakeSentry;
use tracing::{debug, info, info_span, warn};

use crate::common::{app, only, run, shop, texts, trace};

#[test]
fn a_log_has_typed_attributes_span_fields_and_its_place_in_the_trace() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).log_filter("warn").traces_sample_rate(1.0).release("shop@1"), || {
        let _request = info_span!("request", order = 7, left = "outer", user.id = "ada").entered();
        info!(target: "billing", "below the filter");
        warn!(target: "billing", left = 2, ratio = 0.5, is_low = true, huge = u64::MAX, nan = f64::NAN, "stock low");
    });
    let (log, request) = (
        only(sentry.project("billing").batched("log")),
        only(sentry.project("app").transactions()),
    );
    assert_eq!([&log["level"], &log["body"]], ["warn", "stock low"]);
    assert_eq!(
        [&log["trace_id"], &log["span_id"]],
        [&trace(&request)["trace_id"], &trace(&request)["span_id"]]
    );
    for (name, kind, value) in [
        ("left", "integer", json!(2)),
        ("ratio", "double", json!(0.5)),
        ("is_low", "boolean", json!(true)),
        ("huge", "string", json!(u64::MAX.to_string())),
        ("nan", "string", json!("NaN")),
        ("order", "integer", json!(7)),
        ("user.id", "string", json!("ada")),
        ("sentry.release", "string", json!("shop@1")),
        ("logger.name", "string", json!("billing")),
    ] {
        assert_eq!(log["attributes"][name], json!({ "type": kind, "value": value }), "{name}");
    }
    assert!(sentry.project("billing").envelopes("log")[0].header.get("trace").is_none());
}

#[test]
fn logs_go_in_batches_of_a_hundred_per_project() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).filter("debug").log_filter("debug"), || {
        for number in 0..250 {
            debug!(target: "billing", "{number}");
            debug!(target: "search", "{number}");
        }
    });
    for inbox in ["billing", "search"].map(|project| sentry.project(project)) {
        let mut sizes: Vec<_> = inbox
            .payloads("log")
            .iter()
            .map(|batch| batch["items"].as_array().unwrap().len())
            .collect();
        sizes.sort();
        assert_eq!(sizes, [50, 100, 100]);
        assert!(
            inbox
                .batched("log")
                .iter()
                .all(|log| log["trace_id"].is_string() && log.get("span_id").is_none())
        );
    }
}

#[test]
fn before_send_log_changes_or_drops_and_the_loss_is_counted_in_items_and_bytes() {
    let sentry = FakeSentry::start();
    let builder = app(&sentry).log_filter("info").before_send_log(|mut log| {
        log.set_body(log.body().to_uppercase());
        log.attributes_mut().remove("keep").map(|_| log)
    });
    run(builder, || {
        info!(keep = true, "kept");
        info!("dropped");
    });
    let inbox = sentry.project("app");
    assert_eq!(texts(&inbox.batched("log").into(), "body"), ["KEPT"]);
    assert_eq!(inbox.reported("before_send", "log_item"), 1);
    assert!(inbox.reported("before_send", "log_byte") > 0);
}
