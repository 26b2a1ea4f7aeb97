//! Which project gets a record, and what other layers see of it.

#[path = "../common/mod.rs"]
mod common;

mod api;
mod bridged_log;
mod filters;
mod inspection;
mod other_layers;
mod reload;
mod route_field;
mod spotlight;
mod table;
