//! `sentry-trace` on the first line and `baggage` after it, from span fields to the wire.
#![no_main]

mod common;

libfuzzer_sys::fuzz_target!(|input: &str| {
    let (trace, baggage) = input.split_once('\n').unwrap_or((input, ""));
    let sent = common::envelopes(|| {
        tracing::info_span!("request", sentry.trace = trace, sentry.baggage = baggage)
            .in_scope(|| tracing::error!("failed"));
    });
    assert!(matches!(sent.len(), 1 | 2), "an error, and a transaction if it is sampled");
    for lines in sent {
        let [header, _, payload] = &lines[..] else { panic!("not one item") };
        let trace_id = &payload["contexts"]["trace"]["trace_id"];
        assert_eq!(trace_id.as_str().map(str::len), Some(32));
        assert!(header["trace"].is_null() || header["trace"]["trace_id"] == *trace_id);
    }
});
