//! Child spans are written straight from their compact form unless a hook needs the typed one.

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::Value;
use test_support::FakeSentry;
use tracing::field::Empty;
use tracing::{error, info_span};
use tracing_sentry_router::{Builder, Category, Reason};

use crate::common::{app, only, run};

const PIECES: [&str; 9] = [
    "plain",
    " \"quoted\" \\ \n\u{1}",
    "é😀",
    " password=hunter2 ",
    " 4111111111111111 ",
    "postgres://ann:s3cret@db/shop",
    "\u{1b}[31mred",
    "order-77",
    "",
];

fn random_spans(seed: u64, count: usize) {
    let mut random = SmallRng::seed_from_u64(seed);
    let _request = info_span!("request").entered();
    let first = info_span!("first");
    for _ in 0..count {
        let text: String = (0..3).map(|_| *PIECES.choose(&mut random).unwrap()).collect();
        let number = *[0, -7, i64::MAX, 4_111_111_111_111_111].choose(&mut random).unwrap();
        let long = text.repeat(400);
        let span = match random.random_range(0..12) {
            0 => info_span!("bare"),
            1 => info_span!(
                "scalars",
                number,
                ratio = number as f64 / 3.0,
                nan = f64::NAN,
                ok = true
            ),
            2 => info_span!("texts", text, shown = ?text, api_token = text, tokens = number),
            3 => info_span!("twice", text, text = number),
            4 => {
                info_span!("ours", thread.id = text, code.line.number = number, code.namespace = 1)
            }
            5 => info_span!("large", a = long, b = long, c = long, d = long, e = long, f = long),
            6 => info_span!("status", "error.type" = text),
            7 => info_span!("roles", tags.region = text, sentry.op = text, message = text),
            8 => info_span!("query", db.system.name = "sqlite", db.query.text = text),
            9 => {
                info_span!(target: " odd\ntarget", "login password=hunter2", "odd \"name\"" = text)
            }
            10 => info_span!("late", text = Empty).record("text", text).clone(),
            _ => info_span!("linked", number).follows_from(&first).clone(),
        };
        if random.random_bool(0.05) {
            span.in_scope(|| error!("failed"));
        }
    }
}

/// The spans that arrive, without what differs between two runs, and how many did not fit.
fn sent(configure: fn(Builder) -> Builder, seed: u64, count: usize) -> (Vec<Value>, u64) {
    let sentry = FakeSentry::start();
    let builder = app(&sentry).traces_sample_rate(1.0).scrub_values([r"regex:order-\d+"]);
    let router = run(configure(builder), || random_spans(seed, count));
    let mut spans = only(sentry.project("app").transactions())["spans"].as_array().unwrap().clone();
    for span in &mut spans {
        for key in
            ["trace_id", "span_id", "parent_span_id", "start_timestamp", "timestamp", "links"]
        {
            span[key] = span[key].is_null().into();
        }
    }
    (spans, router.stats()[0].dropped_for(Category::Span, Reason::BufferOverflow))
}

#[test]
fn a_hook_that_changes_nothing_changes_nothing() {
    for (seed, count) in [(1, 60), (2, 60), (3, 60), (4, 900)] {
        let (direct, typed) =
            (sent(|it| it, seed, count), sent(|it| it.before_send_span(Some), seed, count));
        direct.0.iter().zip(&typed.0).for_each(|(direct, typed)| assert_eq!(direct, typed));
        assert_eq!((direct.0.len(), direct.1), (typed.0.len(), typed.1));
        assert_eq!(direct.0.len() as u64 + direct.1, count as u64 + 1, "each is sent or counted");
        assert_eq!(direct.1 > 0, count == 900, "the last is too large for Sentry");
    }
}
