//! The checkout team's handlers. They know `tracing`, and nothing of Sentry.
//!
//! Only `/orders/{book}` works, and `/orders/{book}/slow` after a while. The others each have a fault
//! to show.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Context;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use sqlx::SqlitePool;
use tracing::{error, info, instrument};

/// The routes under `/orders`.
pub fn routes() -> axum::Router<SqlitePool> {
    axum::Router::new()
        .route("/orders/{book}", get(quote))
        .route("/orders/{book}/slow", get(slow))
        .route("/orders/{book}/again", get(again))
        .route("/orders/{book}/pay", get(pay))
        .route("/orders/{book}/coupon", get(coupon))
        .route("/orders/{book}/tax", get(tax))
        .route("/orders/{book}/ship", get(ship))
}

#[instrument(skip(pool))]
async fn quote(
    State(pool): State<SqlitePool>,
    Path(book): Path<i64>,
) -> Result<String, StatusCode> {
    let price = catalog::price(&pool, book).await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    info!(price, "quoted");
    Ok(format!("{} cents with postage\n", price.ok_or(StatusCode::NOT_FOUND)? + 300))
}

#[instrument(skip(pool))]
async fn slow(State(pool): State<SqlitePool>, Path(book): Path<i64>) -> Result<String, StatusCode> {
    tokio::time::sleep(Duration::from_millis(1100)).await;
    quote(State(pool), Path(book)).await
}

#[instrument(skip(pool))]
async fn again(State(pool): State<SqlitePool>, Path(book): Path<i64>) -> StatusCode {
    let insert = sqlx::query("INSERT INTO orders (number) VALUES (?), (?)").bind(book).bind(book);
    report(insert.execute(&pool).await.map(drop).context("cannot save the order"))
}

#[instrument]
async fn pay(Path(book): Path<i64>) -> StatusCode {
    let url = format!("https://bank.example/charge?order={book}&key=live-4f9a{book}c2");
    report(Err(anyhow::anyhow!("the bank answered 402 Payment Required for {url}")))
}

#[instrument]
async fn coupon(Path(book): Path<i64>) -> StatusCode {
    let percent = format!("{book}%").parse::<u8>();
    report(
        percent.map(drop).with_context(|| format!("coupon \"SALE-{book}\" has no valid discount")),
    )
}

#[instrument]
async fn tax(Path(book): Path<i64>) -> String {
    let rates: HashMap<i64, u8> = HashMap::new();
    rates.get(&book).expect("every book has a tax rate").to_string()
}

/// It logs nothing, so only the middleware tells of its failure.
#[instrument]
async fn ship(Path(book): Path<i64>) -> StatusCode {
    StatusCode::BAD_GATEWAY
}

fn report(outcome: anyhow::Result<()>) -> StatusCode {
    let Err(error) = outcome else { return StatusCode::OK };
    error!(?error);
    StatusCode::INTERNAL_SERVER_ERROR
}
