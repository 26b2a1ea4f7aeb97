//! Turns what the user wrote into the checked configuration that the router runs on.
//!
//! Setters, serde sections, files and variables come in as [`Sources`]. They are merged into one
//! `RawConfig`, which is checked and resolved into a [`Plan`], or refused with a [`ConfigError`].
//! This happens on the thread that builds or reloads the router, and takes no lock. A plan never
//! changes, so the threads that log can use its [`Table`], [`Filter`]s and [`Patterns`] freely.
//!
//! Start with `sources/mod.rs`, and follow it through `raw.rs` to `plan.rs`. `options/list.rs`
//! declares every option, and `hooks.rs` those that are closures. `table.rs` finds a target's
//! route. Any of the user's text in a message goes through `text.rs`, which hides keys.

pub(crate) mod dsn;
mod error;
mod filter;
pub(crate) mod hooks;
pub(crate) mod options;
mod patterns;
mod plan;
mod raw;
mod route;
mod sources;
mod table;
mod text;

pub use self::error::ConfigError;
pub(crate) use self::filter::{Filter, SpanMatch};
pub(crate) use self::options::list::{DeliverySettings, RouterSettings, Settings};
pub(crate) use self::options::list::{data_options, delivery_options, router_options};
pub(crate) use self::options::{Destination, Quota, Value, declare::setters};
pub use self::options::{ProfileLifecycle, SessionMode, TraceLifecycle};
pub(crate) use self::patterns::Patterns;
pub(crate) use self::plan::{Plan, RoutePlan};
pub(crate) use self::route::Claim;
pub use self::route::Route;
pub use self::sources::Config;
pub(crate) use self::sources::Sources;
#[cfg(feature = "cli")]
pub(crate) use self::sources::inspection;
pub(crate) use self::table::{Table, covers};
