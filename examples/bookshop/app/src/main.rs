//! A web service of three crates, each with a Sentry project of its own.
//!
//! It listens on `127.0.0.1`, on the port in `PORT` or else 3000, until Ctrl-C. With `SENTRY_ROUTES`
//! set it sends there. Otherwise it starts a receiver on loopback, and prints what each project gets.

mod receiver;

use std::error::Error;

use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::get;
use sqlx::sqlite::SqlitePoolOptions;
use tower_http::catch_panic::CatchPanicLayer;
use tower_http::trace::TraceLayer;
use tracing_sentry_router::tower::ServerLayer;
use tracing_sentry_router::{Route, Router, SentryLayer};
use tracing_subscriber::{EnvFilter, fmt, prelude::*};

const FILTER: &str = "bookshop=debug,catalog=debug,checkout=debug,tower_http=debug,sqlx=debug";
const SCHEMA: &str = "CREATE TABLE books (id INTEGER PRIMARY KEY, cents INTEGER);
    CREATE TABLE orders (number INTEGER UNIQUE);
    INSERT INTO books VALUES (1, 1200), (2, 3400)";

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let receiver = receiver::unless_configured();
    let dsn = |project| receiver.as_ref().map(|it| it.dsn(project)).unwrap_or_default();
    let sentry = Router::builder()
        .route("catalog", dsn("catalog"))
        .route("checkout", dsn("checkout"))
        .route("sqlx", Route::new("inherit").filter("debug"))
        .fallback(dsn("bookshop"))
        .traces_sample_rate(1.0)
        .env()
        .build()?;
    tracing_subscriber::registry()
        .with(EnvFilter::try_from_default_env().unwrap_or_else(|_| FILTER.into()))
        .with(fmt::layer().with_writer(std::io::stderr))
        .with(SentryLayer::routed(&sentry))
        .init();
    let _guard = sentry.guard();

    // Each connection to `:memory:` would be a database of its own.
    let pool = SqlitePoolOptions::new().max_connections(1).idle_timeout(None).max_lifetime(None);
    let pool = pool.connect("sqlite::memory:").await?;
    sqlx::raw_sql(SCHEMA).execute(&pool).await?;
    let app = axum::Router::new()
        .merge(catalog::routes())
        .merge(checkout::routes())
        .route("/login/{user}", get(login))
        .route("/theme/{user}", get(theme))
        .with_state(pool)
        .layer(CatchPanicLayer::new())
        .layer(TraceLayer::new_for_http())
        .layer(ServerLayer::new());

    let port = std::env::var("PORT").map_or(Ok(3000), |port| port.parse::<u16>())?;
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await?;
    let address = listener.local_addr()?;
    println!("listening on http://{address}");
    println!(
        "try: curl {address}/orders/1, or {address}/books/1/reviews, or {address}/orders/1/tax"
    );
    let interrupted = async { _ = tokio::signal::ctrl_c().await };
    Ok(axum::serve(listener, app).with_graceful_shutdown(interrupted).await?)
}

#[tracing::instrument]
async fn login(Path(user): Path<u32>) -> StatusCode {
    tracing::error!("the session store at 10.0.0.{user}:6379 refused the connection");
    StatusCode::INTERNAL_SERVER_ERROR
}

#[tracing::instrument]
async fn theme(Path(user): Path<u32>) -> StatusCode {
    let settings = format!("{{\"user\": {user}, \"theme\": ");
    match serde_json::from_str::<serde_json::Value>(&settings) {
        Ok(_) => StatusCode::OK,
        Err(error) => {
            tracing::error!(%error, "the saved settings are damaged");
            StatusCode::INTERNAL_SERVER_ERROR
        }
    }
}
