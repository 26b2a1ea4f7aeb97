use std::net::SocketAddr;

use axum::body::Body;
use axum::http::Request;
use http_body_util::BodyExt;
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tower::{Layer, ServiceExt};

/// Serves `app` on loopback, on the current runtime.
pub async fn serve(app: axum::Router) -> SocketAddr {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async { axum::serve(listener, app).await });
    address
}

pub fn request(address: SocketAddr, path: &str, headers: &[(&str, &str)]) -> Request<Body> {
    let builder = Request::get(format!("http://{address}{path}"));
    headers
        .iter()
        .fold(builder, |builder, (name, value)| builder.header(*name, *value))
        .body(Body::empty())
        .unwrap()
}

/// Sends it with a plain client. `None` if the server hung up.
pub async fn fetch(request: Request<Body>) -> Option<String> {
    text_of(Client::builder(TokioExecutor::new()).build_http().request(request).await.ok()?).await
}

/// Sends it through our client layer.
pub async fn fetch_traced(request: Request<Body>) -> Option<String> {
    let client = Client::builder(TokioExecutor::new()).build_http();
    text_of(
        tracing_sentry_router::tower::ClientLayer::new()
            .layer(client)
            .oneshot(request)
            .await
            .ok()?,
    )
    .await
}

async fn text_of(response: axum::http::Response<impl BodyExt>) -> Option<String> {
    String::from_utf8(response.into_body().collect().await.ok()?.to_bytes().to_vec()).ok()
}
