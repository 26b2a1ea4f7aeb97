//! Most spans and breadcrumbs take a short way through the layer. Options that change nothing send them
//! the general way, and what arrives must be the same.

use std::collections::HashMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use test_support::FakeSentry;
use tracing::{error, info, info_span, warn};
use tracing_sentry_router::{Builder, Category, Route};

use crate::common::{app, run};

fn random_work(random: &mut SmallRng, depth: u32) {
    for _ in 0..random.random_range(1..5) {
        let n = random.random::<u32>();
        let span = match random.random_range(0..if depth < 4 { 18 } else { 7 }) {
            0 => return error!(target: "billing", n, "declined {n}"),
            1 => return error!(target: "vault", n, "locked {n}"),
            step @ 2..7 => {
                match step {
                    2 => info!(n, password = "hunter2", "plain"),
                    3 => warn!(target: "billing", n, tags.region = "eu", "slow"),
                    4 => info!(target: "vault", pin = n, "opened"),
                    5 => info!(target: "muted", n, "unseen"),
                    _ => info!(target: "search", n, term = "order-7", "found"),
                }
                continue;
            }
            7 | 8 => info_span!("own", n, token = "secret"),
            9 | 10 => info_span!(target: "billing", "charge", n, tags.card = "visa"),
            11 => info_span!(target: "search", "query", n, term = "order-7"),
            12 => info_span!(target: "vault", "unlock", pin = n),
            13 => info_span!(target: "muted", "unseen", n),
            14 => info_span!("steered", sentry.route = "search"),
            15 => info_span!("forced", sentry.sampled = n % 2 == 0),
            16 => info_span!("forked", sentry.transaction = true),
            _ => info_span!(parent: None, "detached", n),
        };
        span.in_scope(|| random_work(random, depth + 1));
    }
}

/// Numbers each id by where it first appears, and leaves out what differs between two runs.
fn comparable(value: &Value, ids: &mut HashMap<String, usize>) -> Value {
    const VARYING: [&str; 6] =
        ["event_id", "timestamp", "start_timestamp", "stacktrace", "thread.id", "debug_meta"];
    let entry = |(key, value): (&String, &Value), ids: &mut HashMap<_, _>| {
        let (next, is_id) = (ids.len(), key.ends_with("span_id") || key == "trace_id");
        let value = match is_id {
            true => json!(ids.entry(value.to_string()).or_insert(next)),
            false => comparable(value, ids),
        };
        (key.clone(), value)
    };
    match value {
        Value::Array(items) => items.iter().map(|item| comparable(item, ids)).collect(),
        Value::Object(map) => {
            let steady = map.iter().filter(|(key, _)| !VARYING.contains(&key.as_str()));
            steady.map(|it| entry(it, ids)).collect()
        }
        other => other.clone(),
    }
}

/// The payloads of each project, and how many spans the projects counted as dropped.
fn sent(configure: fn(Builder) -> Builder, seed: u64, rate: f64) -> (Vec<String>, u64) {
    let sentry = FakeSentry::start();
    let vault = Route::new(sentry.dsn("vault")).isolated(true).extra_scrub_keys(["pin"]);
    let search = Route::new(sentry.dsn("search")).scrub_values([r"regex:order-\d"]);
    let builder = app(&sentry).route("billing", sentry.dsn("billing")).route("search", search);
    let builder = builder.route("vault", vault).route("muted", "off");
    let builder = builder.traces_sample_rate(rate).enable_backpressure_handling(false);
    let mut random = SmallRng::seed_from_u64(seed);
    let router = run(configure(builder), || (0..12).for_each(|_| random_work(&mut random, 0)));
    let mut payloads = Vec::new();
    for project in ["app", "billing", "search", "vault"] {
        let inbox = sentry.project(project);
        for payload in inbox.errors().iter().chain(&inbox.transactions()) {
            payloads.push(format!("{project} {}", comparable(payload, &mut HashMap::new())));
        }
    }
    payloads.sort();
    (payloads, router.stats().iter().map(|it| it.dropped(Category::Span)).sum())
}

#[test]
fn options_that_change_nothing_change_nothing() {
    let general =
        |it: Builder| it.ignore_spans(["no such span"]).before_breadcrumb(|crumb, _| Some(crumb));
    for (seed, rate) in [(1, 1.0), (2, 1.0), (3, 0.0), (4, 0.0)] {
        let (short, general) = (sent(|it| it, seed, rate), sent(general, seed, rate));
        short.0.iter().zip(&general.0).for_each(|(short, general)| assert_eq!(short, general));
        assert_eq!((short.0.len(), short.1), (general.0.len(), general.1), "seed {seed}");
        assert!(short.0.len() > 10 && short.1 > 0, "seed {seed} tries too little");
    }
}
