use std::collections::HashMap;

use test_support::{FakeSentry, child_command, is_child};
use tracing::field::Empty;
use tracing::{Span, error, info_span};
use tracing_sentry_router::{Builder, Router, TraceHeaders};

use crate::common::{app, only, run, shop, trace};
use crate::sampling::REMOTE;

fn continued(headers: &TraceHeaders) -> Span {
    info_span!("request", sentry.trace = headers.sentry_trace(), sentry.baggage = headers.baggage())
}

/// The headers that leave a request which came with these.
fn passed_on(
    configure: impl FnOnce(Builder) -> Builder,
    incoming: &[(&str, &str)],
) -> TraceHeaders {
    let (sentry, mut outgoing) = (FakeSentry::start(), TraceHeaders::default());
    let incoming = TraceHeaders::from_pairs(incoming.iter().copied());
    run(configure(app(&sentry).traces_sample_rate(1.0)), || {
        outgoing = continued(&incoming).in_scope(TraceHeaders::current)
    });
    outgoing
}

fn continues(configure: impl FnOnce(Builder) -> Builder, incoming: &[(&str, &str)]) -> bool {
    passed_on(configure, incoming).sentry_trace().starts_with(&REMOTE[..32])
}

fn entries(baggage: &str) -> HashMap<&str, &str> {
    baggage.split(',').map(|entry| entry.split_once('=').unwrap()).collect()
}

#[test]
fn outgoing_headers_name_the_current_span_and_the_head_frozen_at_first_use() {
    let (sentry, mut sent) = (FakeSentry::start(), Vec::new());
    run(shop(&sentry).traces_sample_rate(1.0).release("shop@1,beta"), || {
        assert_eq!(TraceHeaders::current().iter().count(), 0, "outside any span");
        let request = info_span!("request", sentry.name = Empty).entered();
        for name in ["GET /cart", "renamed"] {
            request.record("sentry.name", name);
            sent.push(info_span!(target: "billing", "charge").in_scope(TraceHeaders::current));
        }
    });
    let charge = trace(&sentry.project("billing").transactions()[0]).clone();
    assert_eq!(
        sent[0].sentry_trace(),
        format!(
            "{}-{}-1",
            charge["trace_id"].as_str().unwrap(),
            charge["span_id"].as_str().unwrap()
        )
    );
    assert_eq!(sent[0].baggage(), sent[1].baggage());
    let baggage = entries(sent[0].baggage());
    let expected = ["GET%20%2Fcart", "shop%401%2Cbeta", &sentry.key("app"), "1", "true"];
    assert_eq!(
        ["transaction", "release", "public_key", "sample_rate", "sampled"]
            .map(|key| baggage[&*format!("sentry-{key}")]),
        expected
    );
    assert_eq!(baggage["sentry-sample_rand"].len(), "0.123456".len());
}

#[test]
fn an_incoming_context_is_passed_on_unchanged_without_other_vendors_entries() {
    let context = format!(
        "sentry-trace_id={0},sentry-public_key={0},sentry-sample_rate=0.50,sentry-sample_rand=0.25,sentry-sampled=true,sentry-new=a%20b",
        &REMOTE[..32]
    );
    let incoming = [
        ("Sentry-Trace", &*format!("{REMOTE}-1")),
        ("baggage", "vendor=1;p=2"),
        ("Baggage", &context),
    ];
    assert_eq!(entries(passed_on(|builder| builder, &incoming).baggage()), entries(&context));
}

#[test]
fn with_tracing_off_errors_still_share_the_trace_id() {
    let sentry = FakeSentry::start();
    run(shop(&sentry), || {
        let outgoing =
            info_span!("caller").in_scope(|| (error!("here"), TraceHeaders::current()).1);
        continued(&outgoing).in_scope(|| error!(target: "billing", "there"));
    });
    let (here, there) =
        (only(sentry.project("app").errors()), only(sentry.project("billing").errors()));
    assert_eq!(
        [&trace(&there)["trace_id"], &trace(&there)["parent_span_id"]],
        [&trace(&here)["trace_id"], &trace(&here)["span_id"]]
    );
}

#[test]
fn a_malformed_or_oversized_header_starts_a_new_trace() {
    let huge = format!("sentry-release={}", "x".repeat(1_000_000));
    assert!(continues(
        |builder| builder,
        &[("sentry-trace", REMOTE), ("baggage", "=,,;%zz,sentry-=%")]
    ));
    assert!(!continues(|builder| builder, &[("sentry-trace", REMOTE), ("baggage", &huge)]));
    for bad in [
        &REMOTE[..40],
        &format!("{REMOTE}-2"),
        &REMOTE.replace("aaaabbbbccccdddd", "0000000000000000"),
        &REMOTE.repeat(1000),
    ] {
        assert!(!continues(|builder| builder, &[("sentry-trace", bad)]), "{bad:.60}");
    }
}

#[test]
fn another_organisations_trace_is_never_continued_and_an_unknown_one_only_if_not_strict() {
    for (theirs, ours, lenient, strict) in [
        ("1", "1", true, true),
        ("", "", true, true),
        ("1", "", true, false),
        ("", "1", true, false),
        ("1", "2", false, false),
    ] {
        let baggage =
            if theirs.is_empty() { String::new() } else { format!("sentry-org_id={theirs}") };
        for (is_strict, expected) in [(false, lenient), (true, strict)] {
            let configure = |builder: Builder| {
                if ours.is_empty() { builder } else { builder.org_id(ours) }
                    .strict_trace_continuation(is_strict)
            };
            assert_eq!(
                continues(configure, &[("sentry-trace", REMOTE), ("baggage", &baggage)]),
                expected,
                "{theirs:?} {ours:?} {is_strict}"
            );
        }
    }
}

#[test]
fn traceparent_is_read_and_written_only_on_request() {
    let incoming = [("traceparent", &*format!("00-{REMOTE}-01"))];
    assert!(!continues(|builder| builder, &incoming));
    assert_eq!(passed_on(|builder| builder, &incoming).iter().count(), 2);
    let outgoing = passed_on(|builder| builder.propagate_traceparent(true), &incoming);
    assert!(outgoing.sentry_trace().starts_with(&REMOTE[..32]));
    assert_eq!(
        outgoing.iter().last().unwrap(),
        ("traceparent", &*format!("00-{}-01", &outgoing.sentry_trace()[..49]))
    );
}

#[test]
fn propagation_targets_pick_the_urls_that_get_headers() {
    let sentry = FakeSentry::start();
    let is_allowed = |url| !TraceHeaders::for_url(url).sentry_trace().is_empty();
    let urls = ["https://api.internal/a", "https://10.example/b", "https://example.com/"];
    let check = |builder, expected| {
        run(builder, || {
            assert_eq!(info_span!("request").in_scope(|| urls.map(is_allowed)), expected)
        })
    };
    check(app(&sentry), [true; 3]);
    check(
        app(&sentry).trace_propagation_targets([".internal/", r"regex:^https://\d+\."]),
        [true, true, false],
    );
    check(app(&sentry).trace_propagation_targets([""; 0]), [false; 3]);
}

#[test]
fn a_child_process_continues_the_trace() {
    if is_child() {
        run(Router::builder().env().traces_sample_rate(0.0), || {
            drop(continued(&TraceHeaders::from_env()))
        });
        return;
    }
    let sentry = FakeSentry::start();
    run(app(&sentry).traces_sample_rate(1.0), || {
        let _spawning = info_span!("spawn").entered();
        let child = child_command()
            .env("SENTRY_DSN", sentry.dsn("child"))
            .envs(TraceHeaders::current().env_vars())
            .output();
        assert!(child.unwrap().status.success());
    });
    let (parent, child) =
        (only(sentry.project("app").transactions()), only(sentry.project("child").transactions()));
    assert_eq!(
        [&trace(&child)["trace_id"], &trace(&child)["parent_span_id"]],
        [&trace(&parent)["trace_id"], &trace(&parent)["span_id"]]
    );
}
