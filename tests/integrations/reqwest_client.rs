use axum::http::{HeaderMap, StatusCode};
use axum::routing::get;
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware};
use reqwest_tracing::TracingMiddleware;
use serde_json::Value;
use test_support::FakeSentry;
use tracing::{Instrument, error, info_span};
use tracing_sentry_router::reqwest::ClientMiddleware;
use tracing_sentry_router::{Builder, Router};

use crate::common::{block_on, only, run, shop, trace};
use crate::http::serve;

fn plain() -> ClientBuilder {
    ClientBuilder::new(reqwest::Client::builder().no_proxy().build().unwrap())
}

/// Calls a server from `billing`, logs an error, and returns the headers that the server saw.
fn call(builder: Builder, client: &ClientWithMiddleware, path: &str) -> String {
    let echo = |headers: HeaderMap| async move { (StatusCode::NOT_FOUND, format!("{headers:?}")) };
    async fn hang_up() {
        std::panic::resume_unwind(Box::new(()))
    }
    let app = axum::Router::new().route("/echo", get(echo)).route("/hang-up", get(hang_up));
    let mut seen = String::new();
    run(builder.traces_sample_rate(1.0), || {
        block_on(async {
            let url = format!("http://ada:hunter2@{}{path}?token=hunter2", serve(app).await);
            let work = async {
                if let Ok(response) = client.get(url).header("baggage", "vendor=1").send().await {
                    seen = response.text().await.unwrap();
                }
                error!(target: "billing", "no luck");
            };
            work.instrument(info_span!(target: "billing", "charge")).await;
        });
    });
    seen
}

fn only_span(sentry: &FakeSentry) -> (Value, Value) {
    let transaction = only(sentry.project("billing").transactions());
    (only(transaction["spans"].as_array().unwrap().clone()), transaction)
}

#[test]
fn a_call_is_one_span_and_a_breadcrumb_of_its_caller_alone_or_beside_reqwest_tracing() {
    for client in [
        plain().with(ClientMiddleware::new()),
        plain().with(ClientMiddleware::new()).with(TracingMiddleware::default()),
        plain().with(TracingMiddleware::default()).with(ClientMiddleware::new()),
    ] {
        let client = client.build();
        for is_one_project in [false, true] {
            let sentry = FakeSentry::start();
            let fallback = sentry.dsn(if is_one_project { "billing" } else { "app" });
            let seen = call(
                Router::builder().route("billing", sentry.dsn("billing")).fallback(fallback),
                &client,
                "/echo",
            );
            let (span, transaction) = only_span(&sentry);
            assert_eq!([&span["op"], &span["status"]], ["http.client", "not_found"]);
            assert!(span["description"].as_str().unwrap().starts_with("GET http://127.0.0.1:"));
            assert_eq!(span["parent_span_id"], trace(&transaction)["span_id"]);
            assert!(seen.contains(&format!("{}-1", span["span_id"].as_str().unwrap())), "{seen}");
            assert!(seen.contains("vendor=1,sentry-"), "{seen}");
            let error = only(sentry.project("billing").errors());
            assert_eq!(error["breadcrumbs"]["values"][0]["data"]["status_code"], 404);
            assert!(!format!("{transaction}{}", error["breadcrumbs"]).contains("hunter2"));
            assert!(sentry.project("app").transactions().is_empty());
        }
    }
}

#[test]
fn headers_go_only_to_the_targets_and_a_call_without_an_answer_fails() {
    let (sentry, client) = (FakeSentry::start(), plain().with(ClientMiddleware::new()).build());
    let seen = call(shop(&sentry).trace_propagation_targets(["shop.example"]), &client, "/echo");
    assert!(seen.contains("vendor=1") && !seen.contains("sentry-"), "{seen}");

    let sentry = FakeSentry::start();
    call(shop(&sentry), &client, "/hang-up");
    assert_eq!(only_span(&sentry).0["status"], "internal_error");
}
