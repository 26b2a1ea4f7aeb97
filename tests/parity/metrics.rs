use test_support::FakeSentry;
use tracing::{info, info_span};

use crate::common::{app, only, run, shop, texts, trace};

#[test]
fn metric_fields_are_sent_only_for_the_targets_that_the_filter_names() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).metric_filter("billing").traces_sample_rate(1.0).release("shop@1"), || {
        let _request = info_span!("request", tags.region = "eu", order = 7).entered();
        info!(target: "billing", { monotonic_counter.charges = 1, counter.open = -2, gauge.balance = 9.5, card = "visa", token = "abc" }, "measured");
        info!(target: "billing", { histogram.bank.wait = 12.5, sentry.unit = "millisecond" }, "measured");
        info!(target: "search", { counter.queries = 1 }, "measured");
    });
    let billing = sentry.project("billing");
    let metrics = only(billing.payloads("trace_metric"))["items"].clone();
    assert_eq!(texts(&metrics, "name"), ["charges", "open", "balance", "bank.wait"]);
    assert_eq!(texts(&metrics, "type"), ["counter", "counter", "gauge", "distribution"]);
    assert_eq!(
        (metrics[1]["value"].as_f64(), &metrics[3]["unit"]),
        (Some(-2.0), &"millisecond".into())
    );
    let attributes = &metrics[0]["attributes"];
    assert_eq!(
        ["card", "token", "region"].map(|key| &attributes[key]["value"]),
        ["visa", "[Filtered]", "eu"]
    );
    assert!(attributes.get("order").is_none() && attributes.get("gauge.balance").is_none());
    assert_eq!(
        metrics[0]["span_id"],
        trace(&only(sentry.project("app").transactions()))["span_id"]
    );
    assert!(sentry.project("search").requests.is_empty());
}

#[test]
fn a_hook_changes_or_drops_a_metric_and_one_that_is_no_number_is_counted() {
    let sentry = FakeSentry::start();
    let builder = app(&sentry).metric_filter("info").before_send_metric(|mut metric| {
        metric.set_value(metric.value() * 2.0);
        (metric.name() != "noise").then_some(metric)
    });
    run(builder, || {
        info!(counter.kept = 2, counter.noise = 1, gauge.nan = f64::NAN, gauge.text = "high")
    });
    let inbox = sentry.project("app");
    assert_eq!(only(inbox.batched("trace_metric"))["value"], 4.0);
    assert_eq!(
        [inbox.reported("before_send", "trace_metric"), inbox.reported("invalid", "trace_metric")],
        [1, 2]
    );
}

#[test]
fn a_unit_is_spelled_as_sentry_knows_it_or_kept_as_an_attribute() {
    let sentry = FakeSentry::start();
    run(app(&sentry).metric_filter("info"), || {
        for unit in ["ms", "Seconds", "µs", "bytes", "MiB", "%", "Mb", "orders"] {
            info!(gauge.size = 1, sentry.unit = unit);
        }
    });
    let metrics = sentry.project("app").batched("trace_metric");
    assert_eq!(metrics[7]["attributes"]["unit"]["value"], "orders");
    assert_eq!(
        texts(&metrics.into(), "unit"),
        ["millisecond", "second", "microsecond", "byte", "mebibyte", "percent", "", ""]
    );
}

#[test]
fn large_attributes_arrive_whole() {
    let (sentry, text) = (FakeSentry::start(), "x".repeat(8000));
    run(app(&sentry).metric_filter("info"), || info!(gauge.size = 1, query = text, plan = text));
    let metric = only(sentry.project("app").batched("trace_metric"));
    assert_eq!(["query", "plan"].map(|key| &metric["attributes"][key]["value"]), [&text, &text]);
}
