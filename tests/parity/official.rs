use std::collections::BTreeSet;

use sentry_types::protocol::v7::{Envelope, EnvelopeItem, ItemContainer};
use serde_json::Value;
use test_support::{FakeSentry, PATIENCE, Reply};
use tracing::{error, info, info_span, warn};
use tracing_sentry_router::data::{Attachment, Feedback};
use tracing_sentry_router::{
    Builder, Category, Reason, Route, SessionMode, add_attachment, capture_feedback,
};
use tracing_subscriber::prelude::*;

use crate::common::{app, only, run, run_on, texts, trace};

fn sending_everything(sentry: &FakeSentry) -> Builder {
    let per_request = Route::new(sentry.dsn("app")).session_mode(SessionMode::Request);
    let builder =
        app(sentry).route("billing", per_request).release("shop@1").auto_session_tracking(true);
    builder
        .traces_sample_rate(1.0)
        .log_filter("info")
        .metric_filter("info")
        .shutdown_timeout(PATIENCE)
}

fn one_of_each_kind() {
    let _job = info_span!(target: "billing", "job", sentry.monitor = "nightly", sentry.monitor.schedule = "2 hours", user.id = 7).entered();
    add_attachment(Attachment::new("note.txt", "hello"));
    info_span!(target: "billing", "step")
        .in_scope(|| info!(counter.steps = 1, ratio = 0.5, "working"));
    error!(error = &std::io::Error::other("disk full") as &dyn std::error::Error, "failed");
    capture_feedback!(Feedback::new("it broke"));
}

#[test]
fn sentry_types_parses_every_kind_that_it_knows() {
    let sentry = FakeSentry::start();
    // It knows only some of the protocol's reasons and categories, so the loss is one of those.
    let builder =
        sending_everything(&sentry).before_send_log(|log| (log.body() == "working").then_some(log));
    drop(run(builder, one_of_each_kind).guard());
    let mut parsed = BTreeSet::new();
    // It has no type for feedback, and takes a span's end only as text; the protocol allows both.
    let is_known = |request: &&test_support::Request| {
        ["feedback", "transaction"].iter().all(|kind| request.envelope.items_of(kind).count() == 0)
    };
    for request in sentry.project("app").requests.iter().filter(is_known) {
        let bytes = &request.envelope.bytes;
        let envelope = Envelope::from_slice(bytes)
            .unwrap_or_else(|error| panic!("{error:?}: {}", String::from_utf8_lossy(bytes)));
        parsed.extend(envelope.items().map(|item| match item {
            EnvelopeItem::Event(event) => format!("event {:?}", event.exception[0].value),

            EnvelopeItem::SessionUpdate(update) => format!("session {:?}", update.status),
            EnvelopeItem::SessionAggregates(all) => {
                format!("sessions {}", all.aggregates[0].exited)
            }
            EnvelopeItem::Attachment(file) => format!("attachment {}", file.filename),
            EnvelopeItem::MonitorCheckIn(run) => format!("check-in {:?}", run.status),
            EnvelopeItem::ItemContainer(ItemContainer::Logs(logs)) => {
                format!("log {}", logs[0].body)
            }
            EnvelopeItem::ItemContainer(ItemContainer::Metrics(all)) => {
                format!("metric {}", all[0].name)
            }
            EnvelopeItem::ClientReport(_) => "client report".to_owned(),
            other => panic!("unexpected {other:?}"),
        }));
    }
    let expected = [
        "attachment note.txt",
        "check-in Error",
        "check-in InProgress",
        "client report",
        "event Some(\"disk full\")",
        "log working",
        "metric steps",
        "session Exited",
        "session Ok",
        "sessions 1",
    ];
    assert_eq!(parsed.iter().collect::<Vec<_>>(), expected);
}

#[test]
fn each_kind_obeys_its_rate_limit_and_is_counted() {
    let limit = "600:trace_metric;session;monitor;attachment;feedback:key";
    let sentry = FakeSentry::replying(move |_| {
        Reply::Status(200, vec![("X-Sentry-Rate-Limits", limit.to_owned())])
    });
    let router = sending_everything(&sentry).enable_backpressure_handling(false).build().unwrap();
    run_on(&router, || ());
    let subscriber =
        tracing_subscriber::registry().with(tracing_sentry_router::SentryLayer::routed(&router));
    tracing::subscriber::with_default(subscriber, one_of_each_kind);
    router.flush(PATIENCE);
    let (stats, inbox) = (router.stats().remove(0), sentry.project("app"));
    let limited = [
        Category::TraceMetric,
        Category::Session,
        Category::Monitor,
        Category::Attachment,
        Category::Feedback,
    ];
    assert_eq!(
        limited.map(|category| stats.dropped_for(category, Reason::RateLimitBackoff)),
        [1, 2, 2, 5, 1]
    );
    assert_eq!((inbox.errors().len(), inbox.transactions().len()), (1, 1));
}

#[derive(Debug)]
struct ChargeError(std::num::ParseIntError);

impl std::fmt::Display for ChargeError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("cannot charge")
    }
}

impl std::error::Error for ChargeError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0)
    }
}

/// Written for `sentry-tracing`.
fn instrumented_program() {
    let header = "11112222333344445555666677778888-aaaabbbbccccdddd-1";
    let root = info_span!(
        "request",
        sentry.name = "POST /pay",
        sentry.op = "http.server",
        sentry.trace = header,
        tags.region = "eu",
        size = 3,
        late = tracing::field::Empty
    )
    .entered();
    root.record("late", 0.5);
    drop(
        info_span!(target: "db", "query", tags.pool = 2, rows = 7_u64, sql = ?["a"], is_cached = true),
    );
    let _charge = info_span!("charge", sentry.op = "payment").entered();
    warn!(attempt = 1, "retrying");
    let failure = ChargeError("x".parse::<u8>().unwrap_err());
    error!(
        error = &failure as &dyn std::error::Error,
        tags.card = "visa",
        cents = 5,
        "payment failed"
    );
}

#[track_caller]
fn assert_holds(ours: &Value, theirs: &Value) {
    assert!(!theirs.as_object().unwrap().is_empty());
    theirs
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(key, value)| assert_eq!(&ours[key], value, "{key}"));
}

#[test]
#[expect(deprecated, reason = "it is the layer that existing programs use")]
fn one_program_sends_under_our_layer_all_that_it_sends_under_the_official_one() {
    let official = || {
        tracing::subscriber::with_default(
            tracing_subscriber::registry().with(sentry::integrations::tracing::layer()),
            instrumented_program,
        )
    };
    let options = sentry::ClientOptions::new().traces_sample_rate(1.0).attach_stacktrace(true);
    let sent = sentry::test::with_captured_envelopes_options(official, options);
    let payloads =
        sent.iter().flat_map(|envelope| envelope.items()).filter_map(|item| match item {
            EnvelopeItem::Event(event) => serde_json::to_value(event).ok(),
            EnvelopeItem::Transaction(transaction) => serde_json::to_value(transaction).ok(),
            _ => None,
        });
    let [their_error, theirs] = &payloads.collect::<Vec<_>>()[..] else {
        panic!("expected an error and a transaction")
    };
    let fake = FakeSentry::start();
    run(app(&fake).traces_sample_rate(1.0), instrumented_program);
    let (error, ours) =
        (only(fake.project("app").errors()), only(fake.project("app").transactions()));

    assert_eq!((&ours["transaction"], &ours["tags"]), (&theirs["transaction"], &theirs["tags"]));
    ["op", "trace_id", "parent_span_id"]
        .iter()
        .for_each(|key| assert_eq!(trace(&ours)[key], trace(theirs)[key]));
    assert_holds(&trace(&ours)["data"], &trace(theirs)["data"]);
    assert_eq!(texts(&ours["spans"], "description"), texts(&theirs["spans"], "description"));
    for (ours, theirs) in
        ours["spans"].as_array().unwrap().iter().zip(theirs["spans"].as_array().unwrap())
    {
        assert_eq!((&ours["op"], &ours["tags"]), (&theirs["op"], &theirs["tags"]));
        assert_holds(&ours["data"], &theirs["data"]);
    }
    assert_eq!(error["logger"], their_error["logger"]);
    // It leaves out the level `error`, which is the default.
    assert_eq!(error["level"], their_error["level"].as_str().unwrap_or("error"));
    assert_holds(&error["tags"], &their_error["tags"]);
    ["type", "category", "level", "message", "data"].iter().for_each(|key| {
        assert_eq!(
            error["breadcrumbs"]["values"][0][key],
            their_error["breadcrumbs"]["values"][0][key]
        )
    });

    // The deliberate differences, which docs/migration.md lists.
    let (their_chain, contexts) = (&their_error["exception"]["values"], &their_error["contexts"]);
    ["type", "value"].iter().for_each(|key| {
        assert_eq!(texts(&error["exception"]["values"], key), texts(their_chain, key)[..2])
    });
    assert_eq!(
        [&their_chain[2]["type"], &their_chain[2]["value"]],
        [&"tracing::error!".into(), &error["logentry"]["formatted"]]
    );
    assert_eq!(error["extra"]["cents"], contexts["Rust Tracing Fields"]["cents"]);
    let (callsite, location) = (&error["contexts"]["callsite"], &contexts["Rust Tracing Location"]);
    assert_eq!(
        [&callsite["module"], &callsite["file"], &callsite["line"]],
        [&location["module_path"], &location["file"], &location["line"]]
    );
    assert_eq!(
        [&ours["spans"][1]["status"], &theirs["spans"][1]["status"]],
        [&"internal_error".into(), &Value::Null]
    );
}
