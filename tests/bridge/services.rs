//! Services as the official SDK's users write them. Nothing here names this crate.

use std::collections::BTreeMap;

use actix_web::error::ErrorInternalServerError;
use axum::body::Body;
use axum::http::{Method, Request, StatusCode};
use sentry::protocol::{Attachment, Context, SpanStatus};
use sentry::{Breadcrumb, Level, User};
use sentry_tower::{NewSentryLayer, SentryHttpLayer};
use tracing::Dispatch;

use crate::common::block_on;
use crate::http::{fetch, request, serve};

pub const CALLER: &str = "771a43a4192642f0b136d5159a501700-b7ad6b7169203331-1";

#[derive(Debug, thiserror::Error)]
#[error("cannot read the amount")]
struct BadAmount(#[source] std::num::ParseIntError);

fn log_in(customer: &str) {
    sentry::configure_scope(|scope| {
        let other = BTreeMap::from([("plan".into(), "gold".into())]);
        let email = Some(format!("{customer}@example.com"));
        scope.set_user(Some(User { id: Some(customer.into()), email, other, ..User::default() }));
        scope.set_tag("customer", customer);
        scope.set_extra("attempt", 2.into());
        scope.set_context("cart", Context::Other([("items".into(), 3.into())].into()));
        let (filename, buffer) = (format!("{customer}.txt"), customer.into());
        scope.add_attachment(Attachment { filename, buffer, ..Attachment::default() });
    });
    sentry::add_breadcrumb(Breadcrumb {
        category: Some("login".into()),
        message: Some(format!("{customer} logged in")),
        level: Level::Warning,
        data: [("method".into(), "passkey".into())].into(),
        ..Breadcrumb::default()
    });
}

async fn check_out(customer: &str) {
    tracing::info!("{customer} checks out");
    log_in(customer);
    let parent = sentry::configure_scope(|scope| scope.get_span()).unwrap();
    let query = parent.start_child("db.query", "SELECT cart");
    query.set_data("rows", 3.into());
    query.set_tag("shard", "b");
    query.set_status(SpanStatus::NotFound);
    tokio::task::yield_now().await;
    query.finish();
    sentry::with_scope(
        |scope| scope.set_fingerprint(Some(&["slow", "cart"])),
        || sentry::capture_message(&format!("{customer} has a slow cart"), Level::Warning),
    );
    sentry::capture_error(&BadAmount("x".parse::<u8>().unwrap_err()));
    tracing::error!("{customer} has no receipt");
}

fn nightly_job() {
    let job = sentry::start_transaction(sentry::TransactionContext::new("nightly", "task"));
    job.set_data("invoices", 12.into());
    job.set_tag("region", "eu");
    job.start_child("file.write", "report.csv").finish();
    job.finish();
}

async fn visit(address: std::net::SocketAddr) {
    for customer in ["ada", "bob"] {
        let headers =
            [("sentry-trace", CALLER), ("content-type", "application/json"), ("x-shop", "7")];
        let mut order = request(address, &format!("/pay/{customer}?coupon=tea"), &headers);
        (*order.method_mut(), *order.body_mut()) = (Method::POST, r#"{"items":3}"#.into());
        fetch(order).await.unwrap();
    }
    nightly_job();
}

pub fn axum_shop() {
    let pay = |axum::extract::Path(customer): axum::extract::Path<String>| async move {
        check_out(&customer).await;
        StatusCode::SERVICE_UNAVAILABLE
    };
    let layers = tower::ServiceBuilder::new()
        .layer(NewSentryLayer::<Request<Body>>::new_from_top())
        .layer(SentryHttpLayer::new().enable_transaction());
    let app = axum::Router::new().route("/pay/{customer}", axum::routing::post(pay)).layer(layers);
    block_on(async { visit(serve(app).await).await });
}

pub fn actix_shop() {
    async fn pay(customer: actix_web::web::Path<String>) -> actix_web::Result<String> {
        check_out(&customer).await;
        Err(ErrorInternalServerError("the bank is closed"))
    }
    let dispatch = tracing::dispatcher::get_default(Dispatch::clone);
    actix_web::rt::System::new().block_on(async {
        let app = move || {
            // A test's subscriber is not the global one, so the worker's thread is given it.
            std::mem::forget(tracing::dispatcher::set_default(&dispatch));
            let app = actix_web::App::new().wrap(sentry_actix::Sentry::with_transaction());
            app.route("/pay/{customer}", actix_web::web::post().to(pay))
        };
        let server = actix_web::HttpServer::new(app).workers(1).disable_signals();
        let server = server.bind("127.0.0.1:0").unwrap();
        let (address, server) = (server.addrs()[0], server.run());
        let handle = server.handle();
        actix_web::rt::spawn(server);
        visit(address).await;
        handle.stop(false).await;
    });
}
