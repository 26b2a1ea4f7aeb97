use std::net::SocketAddr;
use std::sync::mpsc;
use std::thread;

use axum::http::HeaderMap;
use axum::routing::get;
use test_support::FakeSentry;
use tokio::sync::oneshot;
use tower::{Layer, ServiceExt};
use tracing::{Instrument, error, info_span};
use tracing_sentry_router::tower::{ClientLayer, ServerLayer};
use tracing_sentry_router::{Builder, Router};

use crate::common::{app, block_on, only, run, shop, trace};
use crate::http::{fetch, fetch_traced, request, serve};

/// Runs a service with a router, thread and runtime of its own for as long as `work` takes.
fn with_service(builder: Builder, service: axum::Router, work: impl FnOnce(SocketAddr)) {
    let ((announce, announced), (stop, stopped)) = (mpsc::channel(), oneshot::channel::<()>());
    let serving = async move {
        announce.send(serve(service.layer(ServerLayer::new())).await).unwrap();
        let _ = stopped.await;
    };
    let running = thread::spawn(|| run(builder, || block_on(serving)));
    work(announced.recv().unwrap());
    drop(stop);
    running.join().unwrap();
}

#[test]
fn two_services_with_three_projects_give_one_connected_trace() {
    let sentry = FakeSentry::start();
    let bank = axum::Router::new().route("/charge/{id}", get(|| async { "paid" }));
    with_service(
        Router::builder().fallback(sentry.dsn("bank")).traces_sample_rate(0.0),
        bank,
        |bank| {
            let checkout = move || {
                fetch_traced(request(bank, "/charge/7?token=1", &[]))
                    .instrument(info_span!(target: "billing", "charge"))
            };
            let front = axum::Router::new()
                .route("/checkout", get(move || async move { checkout().await.unwrap() }));
            with_service(shop(&sentry).traces_sample_rate(1.0), front, |front| {
                assert_eq!(block_on(fetch(request(front, "/checkout", &[]))).unwrap(), "paid");
            });
        },
    );
    let [front, billing, bank] =
        ["app", "billing", "bank"].map(|project| only(sentry.project(project).transactions()));
    let call = only(billing["spans"].as_array().unwrap().clone());
    assert_eq!([&call["op"], &call["status"]], ["http.client", "ok"]);
    assert!(call["description"].as_str().unwrap().ends_with("/charge/7"));
    assert_eq!(
        [&trace(&billing)["parent_span_id"], &trace(&bank)["parent_span_id"]],
        [&trace(&front)["span_id"], &call["span_id"]]
    );
    assert_eq!(
        [&trace(&billing)["trace_id"], &trace(&bank)["trace_id"]],
        [&trace(&front)["trace_id"]; 2]
    );
    let header = sentry.project("bank").envelopes("transaction")[0].header["trace"].clone();
    assert_eq!(
        [&header["public_key"], &header["transaction"]],
        [&sentry.key("app"), "GET /checkout"]
    );
}

#[test]
fn the_client_keeps_other_baggage_honours_the_targets_and_leaves_a_breadcrumb() {
    let sentry = FakeSentry::start();
    let echo =
        get(|headers: HeaderMap| async move { headers["baggage"].to_str().unwrap().to_owned() });
    run(app(&sentry).trace_propagation_targets(["/inside"]), || {
        let calls = async {
            let address = serve(axum::Router::new().route("/{where}", echo)).await;
            let send = |path| {
                fetch_traced(request(address, path, &[("baggage", "vendor=1, sentry-stale=1")]))
            };
            let baggage = send("/inside").await.unwrap();
            assert!(
                baggage.starts_with("vendor=1,sentry-") && !baggage.contains("stale"),
                "{baggage}"
            );
            assert_eq!(send("/outside").await.unwrap(), "vendor=1, sentry-stale=1");
            error!("failed");
        };
        block_on(calls.instrument(info_span!("job")));
    });
    let crumb = &only(sentry.project("app").errors())["breadcrumbs"]["values"][0];
    assert_eq!((&crumb["type"], &crumb["data"]["status_code"]), (&"http".into(), &200.into()));
}

/// The transaction that the official SDK sends for `work`.
fn official_transaction(work: impl FnOnce()) -> sentry::protocol::TraceContext {
    let envelopes = sentry::test::with_captured_envelopes_options(
        work,
        sentry::ClientOptions::new().traces_sample_rate(1.0),
    );
    let Some(sentry::protocol::EnvelopeItem::Transaction(sent)) = envelopes[0].items().next()
    else {
        panic!("no transaction")
    };
    let sentry::protocol::Context::Trace(context) = &sent.contexts["trace"] else {
        panic!("no trace")
    };
    (**context).clone()
}

#[test]
fn a_service_on_the_official_sdk_continues_our_trace() {
    async fn official_handler(headers: HeaderMap) {
        let pairs = headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap()));
        sentry::start_transaction(sentry::TransactionContext::continue_from_headers(
            "theirs",
            "http.server",
            pairs,
        ))
        .finish();
    }
    let fake = FakeSentry::start();
    let theirs = official_transaction(|| {
        let call = async {
            fetch_traced(request(
                serve(axum::Router::new().route("/", get(official_handler))).await,
                "/",
                &[],
            ))
            .await
        };
        run(app(&fake).traces_sample_rate(1.0), || {
            drop(block_on(call.instrument(info_span!("ours"))))
        });
    });
    let call = only(only(fake.project("app").transactions())["spans"].as_array().unwrap().clone());
    assert_eq!(
        [&call["trace_id"], &call["span_id"]],
        [&theirs.trace_id.to_string(), &theirs.parent_span_id.unwrap().to_string()]
    );
}

#[test]
fn we_continue_a_trace_of_the_official_sdk() {
    let (fake, mut theirs) = (FakeSentry::start(), None);
    with_service(
        app(&fake).traces_sample_rate(0.0),
        axum::Router::new().route("/", get(|| async {})),
        |address| {
            theirs = Some(official_transaction(|| {
                let transaction =
                    sentry::start_transaction(sentry::TransactionContext::new("theirs", "task"));
                let headers: Vec<_> = transaction.iter_headers().collect();
                let headers: Vec<_> =
                    headers.iter().map(|(name, value)| (*name, value.as_str())).collect();
                block_on(fetch(request(address, "/", &headers))).unwrap();
                transaction.finish();
            }));
        },
    );
    let (theirs, ours) = (theirs.unwrap(), only(fake.project("app").transactions()));
    assert_eq!(
        [&trace(&ours)["trace_id"], &trace(&ours)["parent_span_id"]],
        [&theirs.trace_id.to_string(), &theirs.span_id.to_string()]
    );
}

#[test]
fn what_the_wrapped_client_logs_keeps_its_own_route() {
    let inner = tower::service_fn(|_: axum::http::Request<()>| async {
        error!(target: "search", "no connection");
        error!(target: "noisy", "never sent");
        Ok::<_, ()>(axum::http::Response::new(()))
    });
    let call = || ClientLayer::new().layer(inner).oneshot(axum::http::Request::new(()));
    for has_fallback in [true, false] {
        let sentry = FakeSentry::start();
        let builder = if has_fallback { app(&sentry) } else { Router::builder() };
        let builder = builder.route("billing", sentry.dsn("billing")).route("noisy", "off");
        run(builder.route("search", sentry.dsn("search")).traces_sample_rate(1.0), || {
            block_on(call().instrument(info_span!(target: "billing", "charge"))).unwrap();
            block_on(call()).unwrap();
        });
        assert_eq!(sentry.project("search").messages(), ["no connection"; 2]);
        assert_eq!(sentry.project("billing").messages(), [""; 0]);
        assert_eq!(only(sentry.project("billing").transactions())["spans"][0]["op"], "http.client");
        assert_eq!(sentry.project("app").transactions().len(), usize::from(has_fallback));
    }
}
