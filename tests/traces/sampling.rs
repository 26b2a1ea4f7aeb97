use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use test_support::{FakeSentry, in_own_process};
use tracing::info_span;
use tracing_sentry_router::{Builder, Route, TraceHeaders};

use crate::common::{app, only, run, shop, texts, trace};

pub const REMOTE: &str = "11112222333344445555666677778888-aaaabbbbccccdddd";

/// Whether a transaction is sent after this header, and the flag that is passed on.
fn after(header: &str, configure: impl FnOnce(Builder) -> Builder) -> (bool, String) {
    let (sentry, mut outgoing) = (FakeSentry::start(), TraceHeaders::default());
    run(configure(app(&sentry)), || {
        outgoing = info_span!("request", sentry.trace = header).in_scope(TraceHeaders::current)
    });
    (
        !sentry.project("app").transactions().is_empty(),
        outgoing.sentry_trace()[REMOTE.len()..].to_owned(),
    )
}

fn reported_rate(sentry: &FakeSentry, project: &str) -> String {
    sentry.project(project).envelopes("transaction")[0].header["trace"]["sample_rate"]
        .as_str()
        .unwrap()
        .to_owned()
}

#[test]
fn an_unset_rate_sends_nothing_and_zero_only_continues() {
    let headers = [String::new(), format!("{REMOTE}-1"), format!("{REMOTE}-0"), REMOTE.to_owned()];
    for (rate, expected) in [
        (None, [(false, ""), (false, "-1"), (false, "-0"), (false, "")]),
        (Some(0.0), [(false, "-0"), (true, "-1"), (false, "-0"), (false, "-0")]),
        (Some(1.0), [(true, "-1"), (true, "-1"), (false, "-0"), (true, "-1")]),
    ] {
        for (header, (is_sent, flag)) in headers.iter().zip(expected) {
            let outcome = after(header, |builder| {
                rate.into_iter().fold(builder, Builder::traces_sample_rate)
            });
            assert_eq!(outcome, (is_sent, flag.to_owned()), "rate {rate:?} after {header:?}");
        }
    }
}

#[test]
fn a_sampler_beats_the_parent_and_an_untrusted_parent_decides_nothing() {
    let (sampled, unsampled) = (format!("{REMOTE}-1"), format!("{REMOTE}-0"));
    assert!(after(&unsampled, |builder| builder.traces_sampler(|_| true)).0);
    assert!(!after(&sampled, |builder| builder.traces_sample_rate(1.0).traces_sampler(|_| 0.0)).0);
    assert!(
        !after(&sampled, |builder| builder.traces_sample_rate(0.0).trust_remote_sampling(false)).0
    );
    assert!(
        after(&unsampled, |builder| builder.traces_sample_rate(1.0).trust_remote_sampling(false)).0
    );
}

#[test]
fn an_untrusted_caller_cannot_pick_the_outcome_through_sample_rand() {
    let sentry = FakeSentry::start();
    run(app(&sentry).traces_sample_rate(0.000_001).trust_remote_sampling(false), || {
        (0..20).for_each(|_| {
            drop(info_span!(
                "request",
                sentry.trace = REMOTE,
                sentry.baggage = "sentry-sample_rand=0"
            ))
        });
    });
    assert!(sentry.project("app").transactions().len() < 2);
}

#[test]
fn a_forced_decision_beats_everything_below_it() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).traces_sampler(|context| context.name().starts_with("liked")), || {
        info_span!("forced_on", sentry.sampled = true)
            .in_scope(|| drop(info_span!(target: "billing", "below_on")));
        info_span!("liked_off", sentry.sampled = false)
            .in_scope(|| drop(info_span!(target: "billing", "liked_below_off")));
        info_span!("unsampled")
            .in_scope(|| drop(info_span!("forced_child", sentry.sampled = true)));
    });
    assert_eq!(
        texts(&sentry.project("app").transactions().into(), "transaction"),
        ["forced_on", "forced_child"]
    );
    assert_eq!(only(sentry.project("billing").transactions())["transaction"], "below_on");
    assert_eq!(reported_rate(&sentry, "billing"), "1");
}

#[test]
fn at_a_crossing_a_projects_own_rate_beats_the_parent_and_a_shared_one_does_not() {
    let sentry = FakeSentry::start();
    let own = |project, rate| Route::new(sentry.dsn(project)).traces_sample_rate(rate);
    let builder = app(&sentry)
        .route("billing", own("billing", 1.0))
        .route("mail", own("mail", 0.0))
        .route("search", sentry.dsn("search"));
    run(builder.traces_sample_rate(0.0), || {
        let _unsampled = info_span!("request").entered();
        drop(info_span!(target: "search", "below_unsampled"));
        let _sampled = info_span!(target: "billing", "charge").entered();
        drop(info_span!(target: "search", "below_sampled"));
        drop(info_span!(target: "mail", "receipt"));
    });
    assert!(
        sentry.project("app").transactions().is_empty()
            && sentry.project("mail").transactions().is_empty()
    );
    assert_eq!(only(sentry.project("search").transactions())["transaction"], "below_sampled");
    assert_eq!([reported_rate(&sentry, "billing"), reported_rate(&sentry, "search")], ["1", "1"]);
    assert_eq!(sentry.project("mail").reported("sample_rate", "transaction"), 1);
}

#[test]
fn ten_thousand_traces_show_each_rate_and_the_lower_is_a_subset_of_the_higher() {
    let sentry = FakeSentry::start();
    let billing = Route::new(sentry.dsn("billing")).traces_sample_rate(0.2);
    run(app(&sentry).route("billing", billing).traces_sample_rate(0.05), || {
        for _ in 0..10_000 {
            info_span!("request").in_scope(|| {
                info_span!("handler").in_scope(|| drop(info_span!(target: "billing", "charge")))
            });
        }
    });
    let traces = |project| {
        sentry
            .project(project)
            .transactions()
            .iter()
            .map(|it| trace(it)["trace_id"].to_string())
            .collect::<HashSet<_>>()
    };
    let (low, high) = (traces("app"), traces("billing"));
    // Six standard deviations each way.
    assert!(
        (370..630).contains(&low.len()) && (1760..2240).contains(&high.len()),
        "{} and {}",
        low.len(),
        high.len()
    );
    assert!(low.is_subset(&high));
    assert_eq!([reported_rate(&sentry, "app"), reported_rate(&sentry, "billing")], ["0.05", "0.2"]);
    let (app, dropped) = (sentry.project("app"), 10_000 - low.len() as u64);
    assert_eq!(
        [app.reported("sample_rate", "transaction"), app.reported("sample_rate", "span")],
        [dropped, 2 * dropped]
    );
}

#[test]
fn the_sampler_sees_the_span_and_its_parent() {
    let (sentry, seen) = (FakeSentry::start(), Arc::new(Mutex::new(None)));
    let shown = seen.clone();
    let builder = app(&sentry).traces_sampler(move |context| {
        *shown.lock().unwrap() = Some(context.clone());
        context.parent_sample_rate().unwrap()
    });
    run(builder, || {
        let (header, baggage) = (format!("{REMOTE}-1"), "sentry-sample_rate=0.25");
        drop(
            info_span!(target: "api", "request", sentry.name = "GET /", sentry.op = "http", size = 3, sampling.tier = "gold", sentry.trace = header, sentry.baggage = baggage),
        );
    });
    let context = seen.lock().unwrap().take().unwrap();
    assert_eq!([context.name(), context.op(), context.target()], ["GET /", "http", "api"]);
    assert!(context.fields()["size"] == 3 && context.custom()["tier"] == "gold");
    assert_eq!(context.parent_sampled(), Some(true));
    assert!(
        !only(sentry.project("app").transactions()).to_string().contains("gold"),
        "the parent's rate repeats its decision"
    );
}

#[test]
fn a_rate_that_makes_no_sense_drops_with_one_warning() {
    let stderr = in_own_process(|| {
        let sentry = FakeSentry::start();
        run(
            app(&sentry).traces_sampler(|context| context.custom()["rate"].as_f64().unwrap()),
            || {
                for rate in [f64::NAN, 25.0, -1.0] {
                    drop(info_span!("request", sampling.rate = rate));
                }
                drop(info_span!("the sampler panics"));
            },
        );
        let inbox = sentry.project("app");
        assert!(inbox.transactions().is_empty());
        assert_eq!(
            [
                inbox.reported("sample_rate", "transaction"),
                inbox.reported("callback_error", "transaction")
            ],
            [3, 1]
        );
    });
    assert!(stderr.is_none_or(|text| {
        text.matches("`traces_sampler` of route `fallback` returned").count() == 1
    }));
}
