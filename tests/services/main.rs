//! Real frameworks with their usual middleware and filters: who gets a request's failure, and how
//! often.

#[path = "../common/mod.rs"]
mod common;
#[path = "../integrations/http.rs"]
#[expect(dead_code, reason = "the client layer is tested beside it")]
mod http;

mod actix;
mod axum_stacks;
mod global_filters;
mod grpc;
mod handlers;
mod wrapped_layer;

use test_support::FakeSentry;

/// The statuses of a project's transactions.
fn statuses(sentry: &FakeSentry, project: &str) -> Vec<String> {
    let transactions = sentry.project(project).transactions();
    transactions.iter().map(|it| common::trace(it)["status"].as_str().unwrap().into()).collect()
}

/// How many errors `billing`, `search` and `app` got.
fn error_counts(sentry: &FakeSentry) -> [usize; 3] {
    ["billing", "search", "app"].map(|project| sentry.project(project).errors().len())
}
