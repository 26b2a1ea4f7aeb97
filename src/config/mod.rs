//! What the user asked for: options, routes, filters, and the sources they are read from.
//!
//! [`Sources`] hold what was written; a [`Plan`] is the checked result.

pub(crate) mod dsn;
mod error;
mod filter;
pub(crate) mod hooks;
mod options;
mod patterns;
mod plan;
mod route;
mod sources;
mod table;
mod text;

pub use self::error::ConfigError;
pub(crate) use self::filter::{Filter, SpanMatch};
pub(crate) use self::options::declare::{setter, setters};
pub(crate) use self::options::list::{
    data_options, delivery_options, route_options, router_options,
};
pub(crate) use self::options::{
    DeliverySettings, Destination, Quota, RouterSettings, Settings, Value,
};
pub use self::options::{ProfileLifecycle, SessionMode, TraceLifecycle};
pub(crate) use self::patterns::Patterns;
pub(crate) use self::plan::{Plan, RoutePlan};
pub(crate) use self::route::Claim;
pub use self::route::Route;
pub use self::sources::Config;
pub(crate) use self::sources::Sources;
pub(crate) use self::table::Table;
