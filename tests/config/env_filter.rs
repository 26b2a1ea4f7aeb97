//! The whole layer against the real `EnvFilter`, on generated directives.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::TestRunner;
use serde_json::{Value, json};
use test_support::in_own_process;
use tracing::field::{Empty, Field};
use tracing::level_filters::LevelFilter;
use tracing::subscriber::with_default;
use tracing::{Event, Level, Span, Subscriber, event, span};
use tracing_sentry_router::{Builder, Router};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, registry};

use crate::observe::{Sent, dsn, seeded};

fn directive() -> impl Strategy<Value = String> {
    let target = select(&["", "", "shop", "shop::cart", "sho", "shopping", "db"][..]);
    let span = select(&["", "", "request", "query", "job"][..]);
    let field = select(
        &[
            "id",
            "id=7",
            "id=8",
            "id=-7",
            "id=7.0",
            "user",
            "user=bob",
            "user=b.*",
            "user=bo",
            "user=ob",
            "user=\"bob\"",
            "user=b|bob",
            "ok=true",
            "ok=false",
            "ratio=0.5",
            "ratio=NaN",
            "late=7",
            "absent",
        ][..],
    );
    let level = select(&["off", "error", "WARN", "Info", "debug", "trace", "2", "4"][..]);
    let parts = (target, prop::option::weighted(0.5, (span, prop::option::of(field))), level);
    (parts, prop::bool::weighted(0.9)).prop_map(|((target, span, level), has_level)| {
        let selector = match span {
            None | Some(("", None)) => target.to_owned(),
            Some((name, None)) => format!("{target}[{name}]"),
            Some((name, Some(field))) => format!("{target}[{name}{{{field}}}]"),
        };
        match (selector.is_empty(), has_level) {
            (true, _) => level.to_owned(),
            (false, true) => format!("{selector}={level}"),
            (false, false) => selector,
        }
    })
}

/// Logs at every level, with and without a field. Each message says where it was logged.
fn events(place: &str) {
    macro_rules! at {
        ($($level:ident)*) => {$(
            event!(target: "shop::cart", Level::$level, "{place} cart {}", Level::$level);
            event!(target: "shopping", Level::$level, id = 7, "{place} shopping {}", Level::$level);
            event!(target: "db", Level::$level, "{place} db {}", Level::$level);
        )*};
    }
    at!(ERROR WARN INFO DEBUG TRACE);
}

fn program() {
    let inside = |name, span: Span, nested: &dyn Fn()| {
        let _entered = span.enter();
        events(name);
        nested();
    };
    events("before");
    inside("request", span!(target: "shop", Level::INFO, "request", id = 7, user = "bob"), &|| {
        let query = span!(target: "db", Level::DEBUG, "query", id = -7, user = ?"bob", ratio = 0.5);
        inside("query", query, &|| {
            inside("row", span!(target: "db", Level::TRACE, "row", ratio = f64::NAN), &|| ());
        });
        events("between");
    });
    let job = span!(target: "shopping", Level::WARN, "job", id = 8_u64, ok = true, user = %"bob", late = Empty);
    job.record("late", 7);
    inside("job", job, &|| ());
    events("after");
}

/// The messages of events and the names of spans.
type Seen = BTreeSet<String>;

#[derive(Clone, Default)]
struct Witness(Arc<Mutex<Seen>>);

impl<S: Subscriber> Layer<S> for Witness {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        event.record(&mut |field: &Field, value: &dyn std::fmt::Debug| {
            if field.name() == "message" {
                self.0.lock().unwrap().insert(format!("{value:?}"));
            }
        });
    }

    fn on_new_span(&self, span: &span::Attributes<'_>, _: &span::Id, _: Context<'_, S>) {
        self.0.lock().unwrap().insert(span.metadata().name().to_owned());
    }
}

fn sent_with(builder: Builder) -> Seen {
    let sent = Sent::by(builder.fallback(dsn("app")).event_filter("off"), program);
    let mut seen = Seen::new();
    let mut note = |list: &Value, key: &str| {
        let items = list.as_array().into_iter().flatten();
        seen.extend(items.map(|item| item[key].as_str().unwrap().to_owned()));
    };
    sent.items("log").iter().for_each(|(_, batch)| note(&batch["items"], "body"));
    for (_, transaction) in sent.items("transaction") {
        note(&transaction["spans"], "description");
        note(&json!([transaction]), "transaction");
    }
    seen
}

/// `EnvFilter`'s results depend on which other subscribers exist, so this needs a process of its own.
fn assert_same(theirs: impl Fn(EnvFilter, Witness), ours: impl Fn(&str) -> Seen) {
    in_own_process(|| {
        let lists = prop::collection::vec(directive(), 1..5).prop_map(|list| list.join(","));
        let result = TestRunner::new(seeded(300)).run(&lists, |directives| {
            let witness = Witness::default();
            theirs(EnvFilter::try_new(&directives).unwrap(), witness.clone());
            let (expected, seen) = (witness.0.lock().unwrap().clone(), ours(&directives));

            let (lost, extra) = (&expected - &seen, &seen - &expected);
            prop_assert!(lost.is_empty() && extra.is_empty(), "lost {lost:?}, extra {extra:?}");
            Ok(())
        });
        result.unwrap();
    });
}

#[test]
fn filter_lets_through_the_events_and_spans_that_env_filter_does() {
    assert_same(
        |filter, witness| with_default(registry().with(witness).with(filter), program),
        |directives| {
            sent_with(
                Router::builder().filter(directives).log_filter("trace").traces_sample_rate(1.0),
            )
        },
    );
}

/// A narrowing filter is like a per-layer one: it sees spans that only a wider filter asked for.
#[test]
fn a_narrowing_filter_lets_through_the_events_that_a_per_layer_env_filter_does() {
    assert_same(
        |filter, witness| {
            let wider = Witness::default().with_filter(LevelFilter::TRACE);
            with_default(registry().with(witness.clone().with_filter(filter)).with(wider), program);
            witness.0.lock().unwrap().retain(|seen| is_message(seen));
        },
        |directives| sent_with(Router::builder().filter("trace").log_filter(directives)),
    );
}

fn is_message(seen: &str) -> bool {
    seen.contains(' ')
}
