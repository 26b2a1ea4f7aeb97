//! The catalog team's handlers. They know `tracing`, and nothing of Sentry.
//!
//! Only `/books/{id}` works, for the books 1 and 2. The others each have a fault to show.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use sqlx::SqlitePool;
use tracing::instrument;

/// Why the catalog could not answer.
#[derive(Debug, thiserror::Error)]
pub enum CatalogError {
    /// A query failed.
    #[error(transparent)]
    Database(#[from] sqlx::Error),
    /// A cover's file could not be read.
    #[error("cannot read the cover {0}")]
    Cover(String, #[source] std::io::Error),
    /// A search took too long.
    #[error("the search index did not answer within {0} ms")]
    IndexTimeout(u64),
}

impl IntoResponse for CatalogError {
    fn into_response(self) -> Response {
        StatusCode::INTERNAL_SERVER_ERROR.into_response()
    }
}

/// The routes under `/books`.
pub fn routes() -> axum::Router<SqlitePool> {
    axum::Router::new()
        .route("/books/{id}", get(book))
        .route("/books/{id}/reviews", get(reviews))
        .route("/books/{id}/cover", get(cover))
        .route("/books/{id}/similar", get(similar))
        .route("/books/{id}/rating", get(rating))
        .route("/books/{id}/sample", get(sample))
}

/// A book's price in cents, if there is such a book.
#[instrument(skip(pool), err)]
pub async fn price(pool: &SqlitePool, id: i64) -> Result<Option<i64>, CatalogError> {
    Ok(sqlx::query_scalar("SELECT cents FROM books WHERE id = ?")
        .bind(id)
        .fetch_optional(pool)
        .await?)
}

#[instrument(skip(pool))]
async fn book(
    State(pool): State<SqlitePool>,
    Path(id): Path<i64>,
) -> Result<Response, CatalogError> {
    Ok(price(&pool, id)
        .await?
        .map(|cents| format!("{cents} cents\n"))
        .ok_or(StatusCode::NOT_FOUND)
        .into_response())
}

#[instrument(skip(pool), err)]
async fn reviews(State(pool): State<SqlitePool>, Path(id): Path<i64>) -> Result<(), CatalogError> {
    sqlx::query("SELECT text FROM reviews WHERE book = ?").bind(id).fetch_all(&pool).await?;
    Ok(())
}

#[instrument]
async fn cover(Path(id): Path<i64>) -> Result<Vec<u8>, CatalogError> {
    let path = format!("/srv/bookshop/covers/{id}.jpg");
    let bytes = std::fs::read(&path).map_err(|cause| CatalogError::Cover(path, cause));
    bytes.inspect_err(|error| tracing::error!(error = error as &dyn std::error::Error))
}

#[instrument(err)]
async fn similar(Path(id): Path<u64>) -> Result<(), CatalogError> {
    Err(CatalogError::IndexTimeout(200 + id))
}

#[instrument]
async fn rating(Path(id): Path<usize>) -> String {
    let stars: Vec<u8> = Vec::new();
    stars[id].to_string()
}

/// It logs nothing, so only the middleware tells of its failure.
#[instrument]
async fn sample(Path(id): Path<i64>) -> StatusCode {
    StatusCode::SERVICE_UNAVAILABLE
}
