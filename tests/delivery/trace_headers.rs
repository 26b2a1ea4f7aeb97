//! Incoming trace headers come from strangers: whatever they hold, the request is still reported.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use test_support::{FakeSentry, PATIENCE};

use crate::harness::*;

const TRACE: &str = "[0-9a-f]{32}-[0-9a-f]{16}(-[01])?|0{32}-0{16}|[0-9a-fA-F+ ]{31,33}-[0-9a-f+]{15,17}(-.{0,2})?|\\PC{0,60}";
const BAGGAGE: &str = "(( ?sentry-(sample_rate|sample_rand|sampled|trace_id|release|\"|))=(0\\.[0-9]{1,20}|1|-1|NaN|inf|1e999|true|%0A|%22|%ff|%|\\\\|\\PC{0,9})(;x=1)?,|\\PC){0,8}";

#[test]
fn any_headers_give_one_valid_transaction_that_continues_only_a_valid_trace() {
    let sentry = FakeSentry::start();
    let router = app(sentry.dsn("app")).build().unwrap();
    let config = Config {
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..Config::with_cases(200)
    };

    let outcome = TestRunner::new(config).run(&(TRACE, BAGGAGE), |(trace, baggage)| {
        let before = sentry.project("app").requests.len();
        run(&router, || {
            let (trace, baggage) = (trace.as_str(), baggage.as_str());
            drop(tracing::info_span!(target: "app", "request",
                sentry.trace = trace, sentry.baggage = baggage, sentry.sampled = true));
        });
        prop_assert!(router.flush(PATIENCE));

        let [request] = &sentry.project("app").requests[before..] else {
            panic!("not one request")
        };
        let context = &request.envelope.items[0].json()["contexts"]["trace"];
        let fields: Vec<_> = trace.trim().split('-').collect();
        let is_id = |id: &str, digits| {
            id.len() == digits
                && id.bytes().all(|b| b.is_ascii_hexdigit())
                && id.contains(|c| c != '0')
        };
        let is_valid = matches!(fields[..], [trace, span] | [trace, span, "" | "0" | "1"]
            if is_id(trace, 32) && is_id(span, 16));
        prop_assert_eq!(context["trace_id"] == fields[0].to_lowercase(), is_valid);
        prop_assert_eq!(context["parent_span_id"].is_string(), is_valid);
        prop_assert_eq!(&request.envelope.header["trace"]["trace_id"], &context["trace_id"]);
        Ok(())
    });

    outcome.unwrap();
}
