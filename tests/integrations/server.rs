use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::get;
use test_support::{FakeSentry, in_own_process};
use tower::ServiceExt;
use tracing::error;
use tracing_sentry_router::tower::ServerLayer;
use tracing_sentry_router::{Builder, Route, Router};

use crate::common::{app, block_on, only, run, texts, trace};
use crate::http::{fetch, request, serve};

async fn panics() {
    panic!("in a handler")
}

fn service() -> axum::Router {
    axum::Router::new()
        .route(
            "/status/{code}",
            get(|Path(code): Path<u16>| async move { StatusCode::from_u16(code).unwrap() }),
        )
        .route(
            "/logs/{id}",
            get(|| async { (error!("no stock"), StatusCode::INTERNAL_SERVER_ERROR).1 }),
        )
        .route("/billing/{id}", get(|| async { error!("declined") }))
        .route("/billing-admin", get(|| async { error!("not billing's") }))
        .route("/panics", get(panics))
        .route("/hangs", get(std::future::pending::<()>))
        .layer(ServerLayer::new().route("/billing/", "billing"))
}

fn visit(builder: Builder, paths: &[&str], headers: &[(&str, &str)]) {
    run(builder.traces_sample_rate(1.0), || {
        block_on(async {
            let address = serve(service()).await;
            for path in paths {
                fetch(request(address, path, headers)).await;
            }
        });
    });
}

#[test]
fn a_request_is_a_transaction_named_by_its_pattern_with_the_responses_status() {
    let sentry = FakeSentry::start();
    let header = "11112222333344445555666677778888-aaaabbbbccccdddd-1";
    visit(app(&sentry), &["/status/200", "/status/429", "/nowhere/7"], &[("sentry-trace", header)]);
    let summary = |it: &serde_json::Value| {
        let (context, source) = (trace(it), &it["transaction_info"]["source"]);
        assert_eq!(
            [&context["op"], &context["parent_span_id"]],
            ["http.server", "aaaabbbbccccdddd"]
        );
        format!(
            "{} {source} {} {}",
            it["transaction"], context["status"], context["data"]["http.response.status_code"]
        )
        .replace('"', "")
    };
    let summaries: Vec<_> = sentry.project("app").transactions().iter().map(summary).collect();
    assert_eq!(
        summaries,
        [
            "GET /status/{code} route ok 200",
            "GET /status/{code} route resource_exhausted 429",
            "GET /nowhere/7 url not_found 404"
        ]
    );
    assert!(sentry.project("app").errors().is_empty());
}

#[test]
fn a_failed_status_is_an_error_unless_the_handler_sent_one() {
    let sentry = FakeSentry::start();
    visit(app(&sentry), &["/status/503", "/logs/1", "/status/404"], &[]);
    assert_eq!(sentry.project("app").messages(), ["GET /status/{code} answered 503", "no stock"]);
    assert_eq!(
        sentry.project("app").errors()[0]["fingerprint"],
        serde_json::json!(["GET /status/{code}", "503"])
    );

    let sentry = FakeSentry::start();
    visit(
        app(&sentry).failed_request_status_codes([404..=404]),
        &["/status/503", "/status/404"],
        &[],
    );
    assert_eq!(sentry.project("app").messages(), ["GET /status/{code} answered 404"]);
}

#[test]
fn the_request_context_is_scrubbed() {
    let long = "x".repeat(5000);
    let headers = [
        ("authorization", "Bearer hunter2"),
        ("cookie", "a=hunter2"),
        ("x-api-key", "hunter2"),
        ("x-forwarded-for", "192.0.2.1"),
        ("referer", "http://a/b?c=hunter2"),
        ("accept", "text/html"),
        ("x-long", &long),
    ];
    for (send_default_pii, address) in [(false, "[Filtered]"), (true, "192.0.2.1")] {
        let sentry = FakeSentry::start();
        visit(
            app(&sentry).send_default_pii(send_default_pii),
            &["/logs/1?page=2&my%5Ftoken=hunter2", &format!("/logs/{long}?a={long}&b={long}")],
            &headers,
        );
        let inbox = sentry.project("app");
        let described = &inbox.errors()[0]["request"];
        assert!(described["url"].as_str().unwrap().ends_with("/logs/1"));
        assert_eq!(
            [&described["method"], &described["query_string"]],
            ["GET", "page=2&my%5Ftoken=[Filtered]"]
        );
        assert_eq!(
            [&described["headers"]["accept"], &described["headers"]["x-forwarded-for"]],
            ["text/html", address]
        );
        assert_eq!(&inbox.transactions()[0]["request"], described);
        assert!(inbox.requests.iter().all(|sent| !sent.envelope.mentions("hunter2")));
    }
}

#[test]
fn a_path_picks_its_route_even_with_no_fallback() {
    let sentry = FakeSentry::start();
    visit(
        Router::builder().route("billing", sentry.dsn("billing")),
        &["/billing/7", "/billing-admin", "/status/500"],
        &[],
    );
    let billing = sentry.project("billing");
    assert_eq!(billing.messages(), ["declined"]);
    assert_eq!(only(billing.transactions())["transaction"], "GET /billing/{id}");
}

#[test]
fn a_handlers_panic_is_reported_with_its_request_and_fails_the_transaction() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        visit(app(&sentry), &["/panics", "/status/200"], &[]);
        let error = only(sentry.project("app").errors());
        assert_eq!(
            [&error["level"], &error["transaction"], &error["request"]["method"]],
            ["fatal", "GET /panics", "GET"]
        );
        let contexts: Vec<_> =
            sentry.project("app").transactions().iter().map(|it| trace(it).clone()).collect();
        assert_eq!(texts(&contexts.into(), "status"), ["internal_error", "ok"]);
    });
}

#[test]
fn a_request_that_is_dropped_is_cancelled() {
    let sentry = FakeSentry::start();
    run(app(&sentry).traces_sample_rate(1.0), || {
        let response = service().oneshot(request(sentry.address(), "/hangs", &[]));
        block_on(async {
            tokio::select! { biased; _ = response => unreachable!(), () = async {} => {} }
        });
    });
    assert_eq!(trace(&only(sentry.project("app").transactions()))["status"], "cancelled");
}

#[test]
fn a_path_picks_its_route_under_a_filter_that_hides_the_request() {
    for filter in ["warn", "integrations=error"] {
        let sentry = FakeSentry::start();
        let builder = app(&sentry).route("billing", sentry.dsn("billing")).filter(filter);
        visit(builder, &["/billing/7", "/billing-admin"], &[]);
        assert_eq!(sentry.project("billing").messages(), ["declined"], "{filter}");
        assert!(only(sentry.project("app").errors()).get("request").is_none(), "{filter}");
    }
}

#[test]
fn an_isolated_route_learns_nothing_from_the_callers_sampling_context() {
    let sentry = FakeSentry::start();
    let id = "11112222333344445555666677778888";
    let baggage = format!("sentry-trace_id={id},sentry-public_key={id},sentry-release=upstream");
    let headers = [("sentry-trace", &*format!("{id}-aaaabbbbccccdddd-1")), ("baggage", &baggage)];
    let partner = Route::new(sentry.dsn("billing")).isolated(true);
    visit(app(&sentry).route("billing", partner), &["/billing/7", "/status/200"], &headers);
    let mentions = |project: &str, text: &str| {
        let requests = sentry.project(project).requests;
        requests.iter().any(|it| it.envelope.mentions(text))
    };
    assert!(mentions("app", "upstream") && mentions("billing", id));
    assert!(!mentions("billing", "upstream"));
}

#[test]
fn under_a_filter_that_hides_requests_each_answers_for_its_own_error() {
    let sentry = FakeSentry::start();
    let slow = get(|| async { (tokio::task::yield_now().await, StatusCode::BAD_GATEWAY).1 });
    let slow = axum::Router::new().route("/slow", slow).layer(ServerLayer::new());
    let visit = |service: axum::Router, path| service.oneshot(request(sentry.address(), path, &[]));
    run(app(&sentry).filter("warn"), || {
        let _ = block_on(async { tokio::join!(visit(slow, "/slow"), visit(service(), "/logs/1")) });
    });
    assert_eq!(sentry.project("app").messages(), ["no stock", "GET /slow answered 502"]);
}

#[test]
fn with_no_dsn_other_layers_still_see_one_span_for_a_request() {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    use tracing::span::{Attributes, Id};
    use tracing_subscriber::{Layer, layer::Context, prelude::*};

    struct Counter(Arc<AtomicUsize>);
    impl<S: tracing::Subscriber> Layer<S> for Counter {
        fn on_new_span(&self, _: &Attributes<'_>, _: &Id, _: Context<'_, S>) {
            self.0.fetch_add(1, Relaxed);
        }
    }
    let (spans, router) = (Arc::default(), Router::builder().build().unwrap());
    let ours = tracing_sentry_router::SentryLayer::routed(&router);
    let subscriber = tracing_subscriber::registry().with(Counter(Arc::clone(&spans))).with(ours);
    let request = http::Request::get("/status/200").body(axum::body::Body::empty()).unwrap();
    tracing::subscriber::with_default(subscriber, || block_on(service().oneshot(request))).unwrap();
    assert_eq!(spans.load(Relaxed), 1);
}
