//! Runs each service under the official client and then under ours, and compares what arrives.

use std::sync::Arc;

use sentry::protocol::EnvelopeItem;
use sentry::test::TestTransport;
use sentry::{Client, ClientOptions, Hub};
use serde_json::{Value, json};
use tracing_subscriber::prelude::*;

use crate::common::{app, run, trace};
use crate::services::{CALLER, actix_shop, axum_shop};
use crate::with_sentry;

/// What differs between any two runs, and what the manual lists as a deliberate difference.
const NOT_COMPARED: &str = "event_id timestamp start_timestamp span_id trace_id parent_span_id \
    sdk origin host";

#[expect(deprecated, reason = "programs that move over have this layer")]
fn under_the_official_client(service: fn()) -> Vec<EnvelopeItem> {
    let transport = TestTransport::new();
    let options = ClientOptions::new().dsn("https://key@sentry.invalid/1").release("shop@1");
    let options = options.traces_sample_rate(1.0).transport(transport.clone());
    Hub::main().bind_client(Some(Arc::new(Client::with_options(options))));
    let subscriber = tracing_subscriber::registry().with(sentry::integrations::tracing::layer());
    std::thread::spawn(move || tracing::subscriber::with_default(subscriber, service))
        .join()
        .unwrap();
    Hub::main().bind_client(None);
    transport.fetch_and_clear_envelopes().into_iter().flat_map(|it| it.into_items()).collect()
}

/// Moves each value that we keep elsewhere to its place.
fn in_our_layout(mut theirs: Value) -> Value {
    let mut take = |pointer: &str| theirs.pointer_mut(pointer).map(Value::take).unwrap_or_default();
    let (message, plan, url) = (take("/message"), take("/user/plan"), take("/request/url"));
    let is_error = take("/spans").is_null();
    take("/contexts/Rust Tracing Location");
    take("/contexts/cart/type");
    take("/contexts/trace/type");
    if is_error {
        // An error names its span by its ids alone.
        take("/contexts/trace");
    } else {
        theirs["contexts"]["trace"]["data"]["attempt"] = take("/extra/attempt");
    }
    theirs["logentry"]["formatted"] = message;
    theirs["contexts"]["user"]["plan"] = plan;
    theirs["request"]["query_string"] = json!(url.as_str().and_then(|it| it.split('?').nth(1)));
    theirs
}

/// Returns how many values it compared.
fn assert_contains(ours: &Value, theirs: &Value, path: &str) -> usize {
    match theirs {
        Value::Null => 0,
        Value::Object(map) => map
            .iter()
            .filter(|(key, _)| !NOT_COMPARED.split_whitespace().any(|it| it == *key))
            .map(|(key, value)| assert_contains(&ours[key], value, &format!("{path}/{key}")))
            .sum(),
        Value::Array(items) => {
            assert_eq!(ours.as_array().map_or(0, Vec::len), items.len(), "{path}: {ours}");
            let each = items.iter().enumerate();
            each.map(|(at, item)| assert_contains(&ours[at], item, &format!("{path}/{at}"))).sum()
        }
        value => {
            assert_eq!(ours, value, "{path}");
            1
        }
    }
}

fn assert_nothing_is_lost(service: fn(), errors_per_request: usize) {
    with_sentry(|sentry| {
        let official = under_the_official_client(service);
        run(app(sentry).release("shop@1").traces_sample_rate(1.0), service);

        let app = sentry.project("app");
        let (errors, transactions) = (app.errors(), app.transactions());
        let (mut our_errors, mut our_transactions) = (errors.iter(), transactions.iter());
        let mut our_files =
            app.envelopes("event").into_iter().flat_map(|it| it.items_of("attachment"));
        for item in official {
            let (ours, theirs) = match item {
                EnvelopeItem::Event(event) => (our_errors.next(), json!(event)),
                EnvelopeItem::Transaction(it) => (our_transactions.next(), json!(it)),
                EnvelopeItem::Attachment(file) => {
                    let ours = our_files.next().unwrap();
                    assert_eq!(
                        (&ours.header["filename"], &ours.payload),
                        (&json!(file.filename), &file.buffer)
                    );
                    continue;
                }
                other => panic!("nothing is compared with {other:?}"),
            };
            let ours = ours.unwrap_or_else(|| panic!("lost: {theirs}"));
            // With us, an error is also a breadcrumb for the next one of its request.
            let ours = &mut ours.clone();
            if let Some(Value::Array(crumbs)) = ours.pointer_mut("/breadcrumbs/values") {
                let own = format!("{} has no receipt", theirs["user"]["id"].as_str().unwrap());
                crumbs.retain(|crumb| crumb["message"] != own);
            }
            assert_contains(&ours["spans"], &theirs["spans"], "/spans");
            let path = |it: &Value| {
                Some(
                    it["request"]["url"]
                        .as_str()?
                        .split('?')
                        .next()?
                        .split_once("/pay")?
                        .1
                        .to_owned(),
                )
            };
            assert_eq!(path(ours), path(&theirs));
            assert!(assert_contains(ours, &in_our_layout(theirs), "") >= 5);
        }
        assert_eq!((our_errors.len(), our_transactions.len(), our_files.count()), (0, 0, 0));
        assert_eq!((errors.len(), transactions.len()), (2 * errors_per_request, 3));
        for (errors, request) in errors.chunks(errors_per_request).zip(&transactions) {
            assert_eq!(trace(request)["trace_id"], CALLER[..32]);
            assert_eq!(trace(request)["parent_span_id"], CALLER[33..49]);
            assert_eq!(request["spans"][0]["parent_span_id"], trace(request)["span_id"]);
            assert!(errors.iter().all(|it| trace(it)["span_id"] == trace(request)["span_id"]));
        }
    });
}

#[test]
fn an_axum_service_loses_nothing_when_only_its_start_up_lines_change() {
    assert_nothing_is_lost(axum_shop, 3);
}

#[test]
fn an_actix_service_loses_nothing_when_only_its_start_up_lines_change() {
    assert_nothing_is_lost(actix_shop, 4);
}
