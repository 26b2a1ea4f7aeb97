//! Whatever users put in, a valid and bounded event comes out. CI gives these envelopes to Relay.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::{Value, json};
use test_support::FakeSentry;
use tracing::{error, info, info_span};
use tracing_sentry_router::data::{Breadcrumb, User};
use tracing_sentry_router::{add_breadcrumb, set_context, set_flag, set_tag, set_user};

use crate::common::{app, only, run, run_on};

fn text() -> impl Strategy<Value = String> {
    let known = [
        "",
        " ",
        "type",
        "trace",
        "flags",
        "release",
        "user",
        "environment",
        "_meta",
        "\"}\n{\"type\":\"event\"}",
        "\0",
        "%s {}",
        "a/b@c",
        "null",
    ];
    prop_oneof![
        prop::sample::select(known.to_vec()).prop_map(str::to_owned),
        "(?s).{0,12}",
        "[a-z_.:= \"\\\\{}()]{0,24}",
        ("(?s).{1,3}", prop::sample::select(vec![70, 300, 3000, 20_000]))
            .prop_map(|(piece, times)| piece.repeat(times)),
    ]
}

fn value() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        text().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        any::<u64>().prop_map(Value::from),
        Just(Value::Null)
    ];
    leaf.prop_recursive(9, 24, 4, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
            prop::collection::vec((text(), inner), 0..4).prop_map(Value::from_iter),
        ]
    })
}

#[test]
fn hostile_names_and_values_give_valid_bounded_events() {
    let sentry = FakeSentry::start();
    // Field names are fixed at compile time, so a hook stands in for hostile ones.
    let builder = app(&sentry).traces_sample_rate(1.0).attach_stacktrace(false).event_processor(
        |mut event, _| {
            let contexts = event.contexts().clone();
            event.extra_mut().extend(contexts);
            event.set_logger(event.message().unwrap_or_default().to_owned());
            Some(event)
        },
    );
    let router = builder.build().unwrap();
    let config = Config {
        cases: 128,
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        ..Config::default()
    };
    let inputs = (text(), text(), any::<f64>(), prop::collection::vec((text(), value()), 0..4));
    let outcome = TestRunner::new(config).run(&inputs, |(a, b, number, entries)| {
        run_on(&router, || {
            let _request = info_span!(
                "request",
                sentry.name = a,
                sentry.op = b,
                sentry.source = a,
                tags.key = a,
                number,
                "é \"x\"\n" = b,
                "tags.ü /" = b
            )
            .entered();
            set_user(
                User::default().with_id(&a).with_email(&b).with_username(&a).with_ip_address(&b),
            );
            for (name, value) in &entries {
                set_tag(name, value);
                set_context(name, value);
                set_flag(name, value);
                let mut crumb = Breadcrumb::new(name, &a);
                crumb.set_kind(&b);
                crumb.data_mut().insert(name.clone(), value.to_string().into());
                add_breadcrumb(crumb);
            }
            let _child = info_span!(
                "child",
                sentry.name = b,
                sentry.op = a,
                sentry.status = a,
                tags.key = b,
                text = a
            )
            .entered();
            info!(nan = f64::NAN, text = b, "{a}");
            error!(error = %b, sentry.fingerprint = a, sentry.level = b, wide = i128::MIN, "{a}");
        });
        Ok(())
    });
    outcome.unwrap();

    let inbox = sentry.project("app");
    assert_eq!((inbox.errors().len(), inbox.transactions().len()), (128, 128));
    assert!(inbox.requests.iter().all(|request| request.envelope.bytes.len() < 1024 * 1024));
    for tags in inbox.errors().iter().map(|error| error["tags"].as_object().unwrap()) {
        for (key, value) in tags.iter().map(|(key, value)| (key, value.as_str().unwrap())) {
            assert!((1..=200).contains(&key.len()) && key.is_ascii(), "{key:?}");
            assert!(
                (1..=200).contains(&value.chars().count()) && !value.contains('\n'),
                "{value:?}"
            );
        }
    }
}

#[test]
fn an_event_with_everything_at_its_largest_still_fits() {
    let (sentry, control_characters) = (FakeSentry::start(), "\u{1}".repeat(9000));
    let text = control_characters.as_str();
    run(app(&sentry).traces_sample_rate(1.0), || {
        let nest = |_| info_span!("level", a = text, b = text, c = text).entered();
        let mut spans: Vec<_> = (0..40).map(nest).collect();
        for number in 0..300 {
            let name = format!("{number}{text}");
            set_tag(&name, text);
            set_context(&name, [text; 9]);
            set_flag(&name, text);
            info!(text, "{text}");
        }
        let chain =
            (0..40).fold(anyhow::anyhow!("root"), |error, _| error.context(text.to_owned()));
        error!(error = &*chain, text, "{text}");
        while spans.pop().is_some() {}
    });
    let inbox = sentry.project("app");
    assert_eq!((inbox.errors().len(), inbox.transactions().len()), (1, 1));
    assert!(inbox.requests.iter().all(|request| request.envelope.bytes.len() < 1024 * 1024));
}

#[test]
fn values_below_normalize_depth_become_text() {
    let sentry = FakeSentry::start();
    run(app(&sentry).normalize_depth(2), || {
        (set_context("data", json!({ "a": { "b": { "c": 1 }, "n": 1 } })), error!("failed")).1
    });
    assert_eq!(
        only(sentry.project("app").errors())["contexts"]["data"],
        json!({ "a": { "b": "{\"c\":1}", "n": 1 } })
    );
}
