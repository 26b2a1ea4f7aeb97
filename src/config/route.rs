//! One route, as code describes it.

use std::error::Error;
use std::fmt;

use super::hooks::{Hooks, hook_setters};
use super::options::declare::setters;
use super::options::list::{data_options, delivery_options, route_options};
use super::options::{Options, SessionMode, TraceLifecycle, Value};

/// A destination, with the options and hooks that differ from the shared ones.
///
/// Setters never fail. Values are checked when the router is built.
///
/// # Example: a percentage is refused
///
/// ```
/// # use tracing_sentry_router::{Route, Router};
/// let billing = Route::new("https://key@sentry.invalid/1")
///     .targets(["billing", "ledger_*"])
///     .traces_sample_rate(25.0);
///
/// let error = Router::builder().route("billing", billing).build().unwrap_err();
/// assert!(error.to_string().contains("for 25%, write 0.25"));
/// ```
#[derive(Clone, Debug)]
pub struct Route {
    pub(super) options: Options,
    pub(super) claims: Vec<Claim>,
    pub(super) hooks: Hooks,
    /// Errors point to this file and line, or variable, which is the last that named the route.
    pub(super) origin: Option<String>,
}

/// An error type that a route owns.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
    pub(crate) type_name: &'static str,
    pub(crate) matches: fn(&(dyn Error + 'static)) -> bool,
    /// Two versions of a crate give their types the same name.
    pub(super) type_id: std::any::TypeId,
}

impl Route {
    /// Makes a route to a destination.
    ///
    /// | Destination | Meaning |
    /// |---|---|
    /// | a DSN | that project |
    /// | `DSN1\|DSN2` | a copy to each |
    /// | `inherit` | the route of the enclosing span, else the fallback |
    /// | `off`, or empty | nothing is sent, not even to the fallback |
    ///
    /// A file or a variable may replace the destination, so code that supplies only hooks can
    /// leave it empty.
    #[must_use]
    pub fn new(destination: impl Into<String>) -> Self {
        Self::to(&destination.into(), None)
    }

    /// Makes a route of which a source gives only the destination.
    pub(super) fn to(destination: &str, origin: Option<&str>) -> Self {
        let mut route = Self::unset();
        route.options.set("dsn", Value::Text(destination.to_owned()), origin);
        route
    }

    /// Makes a route without even a destination, for a source that gives only some options.
    pub(super) fn unset() -> Self {
        let (options, claims, hooks, origin) = Default::default();
        Self { options, claims, hooks, origin }
    }

    /// Sends errors of type `E` here, whichever crate logs them.
    ///
    /// The whole source chain is searched, and the deepest claimed cause decides. Only one route
    /// may claim a type. None is claimed by default.
    #[must_use]
    pub fn claims<E: Error + 'static>(mut self) -> Self {
        self.claims.push(Claim {
            type_name: std::any::type_name::<E>(),
            matches: |error| error.is::<E>(),
            type_id: std::any::TypeId::of::<E>(),
        });
        self
    }

    route_options!(setters);
    data_options!(setters);
    delivery_options!(setters);
    hook_setters!();

    fn with(mut self, name: &'static str, value: Value) -> Self {
        self.options.set(name, value, None);
        self
    }

    fn hooks_mut(&mut self) -> &mut Hooks {
        &mut self.hooks
    }
}

impl From<&str> for Route {
    fn from(destination: &str) -> Self {
        Self::new(destination)
    }
}

impl From<String> for Route {
    fn from(destination: String) -> Self {
        Self::new(destination)
    }
}

impl From<&String> for Route {
    fn from(destination: &String) -> Self {
        Self::new(destination)
    }
}

impl fmt::Debug for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.type_name)
    }
}

/// Makes a [`Route`] for the crate that calls it: the target is that crate, and the release is its
/// `name@version`.
///
/// A library exports the route, and sends nothing until an application adds it.
///
/// ```
/// use tracing_sentry_router::{Route, Router, crate_route};
///
/// // In the library:
/// pub fn sentry_route(dsn: &str) -> Route {
///     crate_route!(dsn).tag("team", "payments")
/// }
///
/// // In the application:
/// let router = Router::builder().route("billing", sentry_route("https://key@sentry.invalid/1"));
/// assert!(router.build().is_ok());
/// ```
#[macro_export]
macro_rules! crate_route {
    ($destination:expr $(,)?) => {
        $crate::Route::new($destination).targets([::core::env!("CARGO_CRATE_NAME")]).release(
            ::core::concat!(::core::env!("CARGO_PKG_NAME"), "@", ::core::env!("CARGO_PKG_VERSION")),
        )
    };
}
