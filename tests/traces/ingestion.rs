//! What Relay, Sentry's ingestion server, needs in order to keep spans and to show them.

use serde_json::{Value, json};
use test_support::FakeSentry;
use tracing::{error, info, info_span};
use tracing_sentry_router::{Builder, TraceHeaders, TraceLifecycle, set_context, set_flag};

use crate::common::{app, only, run, trace};
use crate::sampling::REMOTE;

const KEY: &str = "0123456789abcdef0123456789abcdef";

fn streaming(sentry: &FakeSentry) -> Builder {
    app(sentry).traces_sample_rate(1.0).trace_lifecycle(TraceLifecycle::Stream).server_name("web-1")
}

fn attribute<'a>(item: &'a Value, key: &str) -> &'a Value {
    &item["attributes"][key]["value"]
}

/// A request of a sampled trace, whose sampling context has these entries after valid ids.
fn request_with(entries: &str) -> tracing::Span {
    let baggage = format!("sentry-trace_id={},sentry-public_key={KEY},{entries}", &REMOTE[..32]);
    info_span!("request", sentry.trace = format!("{REMOTE}-1"), sentry.baggage = baggage)
}

#[test]
fn a_streamed_query_or_call_names_what_it_asked_and_not_this_host() {
    let sentry = FakeSentry::start();
    run(streaming(&sentry), || {
        let _request = info_span!("request").entered();
        drop(info_span!("q", sentry.op = "db.sql.query", sentry.name = "SELECT 1"));
        drop(info_span!("q", sentry.op = "db", db.query.text = "SELECT 2", server.address = "pg"));
        let name = "GET https://ada:hunter2@bank.test:8443/pay";
        drop(info_span!("c", sentry.op = "http.client", sentry.name = name));
        drop(info_span!("c", sentry.op = "http.client", url.full = "http://[::1]:80/"));
        drop(info_span!("c", otel.kind = "client"));
        drop(info_span!("c", sentry.op = "cache.get"));
        drop(info_span!("render", sentry.op = "dbus"));
    });
    let inbox = sentry.project("app");
    let spans = inbox.batched("span");
    let all = |key| Value::from_iter(spans.iter().map(|span| attribute(span, key).clone()));
    assert_eq!(
        all("server.address"),
        json!([null, "pg", "bank.test", "::1", null, null, "web-1", "web-1"])
    );
    assert_eq!(
        all("db.query.text"),
        json!(["SELECT 1", "SELECT 2", null, null, null, null, null, null])
    );
    assert!(all("url.full")[2].as_str().unwrap().ends_with("bank.test:8443/pay"));
    assert!(spans.iter().all(|span| *attribute(span, "sentry.description") == span["name"]));
    assert!(inbox.requests.iter().all(|request| !request.envelope.mentions("hunter2")));
}

#[test]
fn a_streamed_segment_has_the_contexts_that_a_transaction_would() {
    let sentry = FakeSentry::start();
    run(streaming(&sentry), || {
        let _request = info_span!("request").entered();
        set_context("cart", json!({ "items": 3, "password": "hunter2" }));
        drop(info_span!("child"));
    });
    let [child, segment] = &sentry.project("app").batched("span")[..] else { panic!("not two") };
    assert_eq!(
        ["cart.items", "cart.password", "process.runtime.name"].map(|key| attribute(segment, key)),
        [&json!(3), &json!("[Filtered]"), &json!("rustc")]
    );
    assert!(attribute(segment, "os.name").is_string() && attribute(child, "cart.items").is_null());
}

#[test]
fn a_streamed_segment_has_its_request() {
    use tower::{ServiceBuilder, ServiceExt};

    let sentry = FakeSentry::start();
    let service = ServiceBuilder::new()
        .layer(tracing_sentry_router::tower::ServerLayer::new())
        .service_fn(|_| async { Ok::<_, std::io::Error>(http::Response::new(String::new())) });
    let request = http::Request::get("http://shop.test/cart?page=2&token=hunter2")
        .header("user-agent", "curl/8")
        .header("authorization", "Basic hunter2");
    run(streaming(&sentry), || {
        crate::common::block_on(service.oneshot(request.body(String::new()).unwrap())).unwrap();
    });
    let segment = only(sentry.project("app").batched("span"));
    let keys = ["url.full", "user_agent.original", "http.request.header.authorization"];
    assert_eq!(
        keys.map(|key| attribute(&segment, key)),
        ["http://shop.test/cart", "curl/8", "[Filtered]"]
    );
    assert_eq!(attribute(&segment, "url.query"), "page=2&token=[Filtered]");
}

#[test]
fn each_span_of_a_batch_has_the_rate_of_its_own_segment() {
    let sentry = FakeSentry::start();
    run(streaming(&sentry), || {
        for rate in ["0.25", "0.5", "0"] {
            drop(request_with(&format!("sentry-sample_rate={rate}")));
        }
    });
    let spans = sentry.project("app").batched("span");
    let rates = spans.iter().map(|span| attribute(span, "sentry.client_sample_rate").clone());
    // Without a rate of its own, the last would be weighted by the first one's.
    assert_eq!(Value::from_iter(rates), json!([0.25, 0.5, 1.0]));
}

#[test]
fn an_entry_that_would_void_the_sampling_context_is_neither_sent_nor_passed_on() {
    let long_name = format!("transaction={}", "n".repeat(5000));
    let replay = "01234567-89ab-cdef-0123-456789abcdef";
    let good_replay = format!("replay_id={replay}");
    for (entry, key, expected) in [
        ("replay_id=nope", "replay_id", None),
        ("replay_id=0123456789ab-cdef-0123-4567-89abcdef", "replay_id", None),
        (&good_replay, "replay_id", Some(replay)),
        ("sample_rate=NaN", "sample_rate", None),
        ("sample_rate=-0.5", "sample_rate", None),
        ("sample_rate=", "sample_rate", None),
        ("sample_rate=0", "sample_rate", None),
        ("sample_rate=.5", "sample_rate", Some("0.5")),
        ("sample_rate=+01.", "sample_rate", Some("1")),
        ("user=ada", "user", None),
        ("project_id=x", "project_id", None),
        ("transaction=a,sentry-segment_name=b", "segment_name", None),
        ("segment_name=b", "transaction", Some("b")),
        (&long_name, "transaction", Some(&("n".repeat(199) + "…"))),
    ] {
        let (sentry, mut outgoing) = (FakeSentry::start(), TraceHeaders::default());
        run(streaming(&sentry), || {
            outgoing = request_with(&format!("sentry-{entry}")).in_scope(TraceHeaders::current);
        });
        let context = sentry.project("app").envelopes("span")[0].header["trace"].clone();
        assert_eq!(context[key].as_str(), expected, "{entry}");
        assert_eq!(context["public_key"], KEY);
        let is_passed_on = outgoing.baggage().contains(&format!("sentry-{key}="));
        assert_eq!(is_passed_on, expected.is_some(), "{entry}");
    }
}

#[test]
fn with_a_malformed_key_this_service_makes_its_own_context_and_keeps_the_rate() {
    for key in ["abc", "", &"g".repeat(32), &"a".repeat(33)] {
        let sentry = FakeSentry::start();
        let entries = format!("sentry-public_key={key},sentry-sample_rate=0.5");
        run(streaming(&sentry), || drop(request_with(&entries)));
        let context = sentry.project("app").envelopes("span")[0].header["trace"].clone();
        assert_eq!([&context["public_key"], &context["sample_rate"]], [&sentry.key("app"), "0.5"]);
    }
}

#[test]
fn a_transaction_leaves_room_for_what_relay_adds_to_each_span() {
    let sentry = FakeSentry::start();
    let (name, text) = ("ü".repeat(100), "x".repeat(350));
    run(app(&sentry).traces_sample_rate(1.0), || {
        let _request = info_span!("request", sentry.name = name).entered();
        (0..1000).for_each(|_| drop(info_span!("child", text)));
    });
    let inbox = sentry.project("app");
    let spans = only(inbox.transactions())["spans"].take();
    let kept = spans.as_array().unwrap().len();
    let size_in_relay = spans.to_string().len() + kept * (160 + 2 * name.len());
    assert!((750_000..=819_200).contains(&size_in_relay), "{size_in_relay}");
    assert_eq!(inbox.reported("buffer_overflow", "span"), 1000 - kept as u64);
}

mod auth {
    pub fn log_in() {
        let _span = super::info_span!("log_in").entered();
        super::info!("checking");
        super::error!("refused");
    }
}

/// The server blanks any text with `auth` in it, except under the names that it knows to be code.
#[test]
fn a_modules_name_is_sent_where_the_server_does_not_scrub() {
    let sentry = FakeSentry::start();
    run(app(&sentry).traces_sample_rate(1.0).log_filter("info"), auth::log_in);
    let (inbox, module) = (sentry.project("app"), "traces::ingestion::auth");
    let (transaction, error) = (only(inbox.transactions()), only(inbox.errors()));
    assert_eq!(trace(&transaction)["data"]["code.namespace"], module);
    assert_eq!(attribute(&inbox.batched("log")[0], "code.namespace"), module);
    assert_eq!(trace(&error)["data"]["code.namespace"], module);
    assert_eq!(trace(&error)["data"]["code.file.path"], file!());
}

#[test]
fn a_hundred_large_flags_arrive_and_none_has_a_line_break() {
    let sentry = FakeSentry::start();
    let layout = json!({ "columns": "x".repeat(900) });
    run(app(&sentry), || {
        let _request = info_span!("request").entered();
        (0..99).for_each(|number| set_flag(&format!("{number:0200}"), layout.clone()));
        set_flag("banner", "two\nlines");
        error!("failed");
    });
    let flags = only(sentry.project("app").errors())["contexts"]["flags"]["values"].take();
    assert_eq!([&flags[0]["result"], &flags[99]["result"]], [&layout, &json!("two lines")]);
}

#[test]
fn a_named_frame_is_kept_from_the_native_symbolicator() {
    let sentry = FakeSentry::start();
    run(app(&sentry), auth::log_in);
    let mut error = only(sentry.project("app").errors());
    let frames = error["threads"]["values"][0]["stacktrace"]["frames"].take();
    let frames = frames.as_array().unwrap();
    assert_eq!(frames.last().unwrap()["package"], "traces");
    for frame in frames {
        assert!(frame["platform"] == "rust" && frame["instruction_addr"].is_null(), "{frame}");
    }
    assert!(error["debug_meta"].is_null());
}
