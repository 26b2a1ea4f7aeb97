//! An axum service whose handlers belong to `billing` and `search`.

use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::get;
use tracing::{error, info, instrument};
use tracing_sentry_router::data::User;
use tracing_sentry_router::set_user;

use crate::common::block_on;
use crate::http::{fetch, request, serve};

#[instrument(target = "billing")]
async fn pay(Path(code): Path<u16>) -> StatusCode {
    tokio::task::yield_now().await;
    StatusCode::from_u16(code).unwrap()
}

#[instrument(target = "billing")]
async fn refund() -> StatusCode {
    find().await;
    StatusCode::INTERNAL_SERVER_ERROR
}

#[instrument(target = "search")]
async fn find() {}

#[instrument(target = "billing")]
async fn explains() -> StatusCode {
    error!(target: "billing", "the bank is closed");
    StatusCode::INTERNAL_SERVER_ERROR
}

#[instrument(target = "billing")]
async fn panics() {
    tokio::task::yield_now().await;
    panic!("out of coins")
}

async fn only_logs() -> StatusCode {
    info!(target: "search", "looking");
    StatusCode::BAD_GATEWAY
}

async fn visit(Path(name): Path<String>) {
    if name != "nobody" {
        set_user(User::default().with_id(name));
    }
    error!(target: "billing", "visited");
}

pub fn service() -> axum::Router {
    axum::Router::new()
        .route("/pay/{code}", get(pay))
        .route("/refund", get(refund))
        .route("/explains", get(explains))
        .route("/panics", get(panics))
        .route("/only-logs", get(only_logs))
        .route("/plain", get(|| async { StatusCode::INTERNAL_SERVER_ERROR }))
        .route("/visit/{name}", get(visit))
}

/// Serves `app` on loopback and asks it for each path.
pub fn drive(app: axum::Router, paths: &[&str], headers: &[(&str, &str)]) {
    block_on(async {
        let address = serve(app).await;
        for path in paths {
            fetch(request(address, path, headers)).await;
        }
    });
}
