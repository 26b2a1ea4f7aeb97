//! The tower layers under axum and hyper, sqlx on SQLite, and the official SDK as a peer.

#[path = "../common/mod.rs"]
mod common;

mod http;
mod opentelemetry;
mod queries;
mod reqwest_client;
mod server;
mod services;
