//! Direct calls: those that add to the current request, and those that send something.

use std::error::Error;
use std::fmt::{self, Write};
use std::panic::Location;

use serde::Serialize;

use super::current::at_each_layer;
use super::place::{self, Place, StackSource};
use super::{spans, thread_scope};
use crate::client::errors::Raised;
use crate::client::records::Origin;
use crate::config::hooks::Hint;
use crate::context::fields::{Fields, Key};
use crate::context::report::{self, Report};
use crate::context::role::Role;
use crate::context::scope::{Scope, fitted, fitted_flag};
use crate::context::store::Realm;
use crate::protocol::attachment::Attachment;
use crate::protocol::breadcrumb::Breadcrumb;
use crate::protocol::common::MAX_CONTEXT;
use crate::protocol::event::Mechanism;
use crate::protocol::feedback::Feedback;
use crate::protocol::ids::EventId;
use crate::protocol::level::Level;
use crate::protocol::user::User;
use crate::protocol::value::Value;

/// Calls `work` in each layer, for the code that made the direct call.
#[track_caller]
fn for_caller<T>(work: impl Fn(Place<'_>, place::Caller<'_>) -> Option<T>) -> Option<T> {
    let location = Location::caller();
    at_each_layer(|place| work(place, place.caller(location)?))
}

/// Sets a value in the current request's scope. `prepare` may run user code; `set` runs under a lock.
#[track_caller]
fn set_value(
    key: &str,
    prepare: impl Fn(Place<'_>, Realm) -> Value,
    set: impl Fn(&mut Scope, Value),
) {
    for_caller(|place, caller| {
        let mut value = prepare(place, caller.realm);
        caller.client.inspect(|client| client.scrub_value_for_others(key, &mut value));
        place.with_scope(|store| store.edit(caller.realm, |scope| set(scope, value)));
        None::<()>
    });
}

/// Sets a tag on the current request: its transactions, and its errors and logs from now on.
///
/// ```
/// # use tracing_sentry_router::{Router, testing::TestSentry};
/// # let sentry = TestSentry::new();
/// # let router = Router::builder().fallback(sentry.dsn("app")).transport(sentry.clone()).build()?;
/// sentry.run(&router, || {
///     let _request = tracing::info_span!("checkout").entered();
///     tracing_sentry_router::set_tag("plan", "gold");
///     tracing::error!("card declined");
/// });
/// assert_eq!(sentry.errors("app")[0]["tags"]["plan"], "gold");
/// # Ok::<(), tracing_sentry_router::ConfigError>(())
/// ```
#[track_caller]
pub fn set_tag(key: &str, value: impl fmt::Display) {
    let prepare = |_: Place<'_>, _| report::format(1024, format_args!("{value}")).into();
    set_value(key, prepare, |scope, text| scope.set_tag(key, text.as_str().unwrap_or_default()));
}

/// Sets the current request's user, in place of any earlier one. [`User::default`] removes it.
#[track_caller]
pub fn set_user(user: User) {
    for_caller(|place, caller| {
        let replace = |scope: &mut Scope| std::mem::replace(&mut scope.user, user.clone());
        let earlier = place.with_scope(|store| store.edit(caller.realm, replace));
        if place.request().is_none() {
            thread_scope::warn_if_pooled(&earlier, &user);
        }
        None::<()>
    });
}

/// Sets a named group of values on the current request, in place of any earlier one of that name.
/// A struct or map is shown as a table.
#[track_caller]
pub fn set_context(name: &str, value: impl Serialize) {
    let prepare = |_: Place<'_>, _| fitted(Value::serialized(&value), 6, MAX_CONTEXT);
    set_value(name, prepare, |scope, value| scope.set_context(name, value));
}

/// Notes that the current request evaluated a feature flag. Its errors show the last 100.
///
/// Any value is sent, but Sentry specifies only booleans, and may not show others.
#[track_caller]
pub fn set_flag(name: &str, value: impl Serialize) {
    let prepare = |place: Place<'_>, realm| {
        let value = fitted_flag(Value::serialized(&value));
        spans::note_flag(place, realm, name, &value);
        value
    };
    // A flag's name tells of a feature, such as `new_auth`, and not of a secret.
    set_value("", prepare, |scope, value| scope.set_flag(name, value));
}

/// Adds a breadcrumb to the current request. It passes through the hooks of the calling crate's
/// route, else of the current span's, else of the fallback.
#[track_caller]
pub fn add_breadcrumb(breadcrumb: Breadcrumb) {
    for_caller(|place, caller| {
        let (client, max_count) = (caller.client?, place.routing.max_breadcrumbs);
        let hint = Hint { route: &client.name, error: None, metadata: None };
        client.add_breadcrumb(place.trail_store(), breadcrumb.clone(), &hint, max_count);
        None::<()>
    });
}

/// Adds a file to the current request's errors from now on, in place of one with the same name.
/// It is not scrubbed.
#[track_caller]
pub fn add_attachment(attachment: Attachment) {
    for_caller(|place, caller| {
        let client = caller.client?;
        place.with_scope(|store| client.add_attachment(store, attachment.clone()));
        None::<()>
    });
}

/// The id of the last error that the current request sent, to show to a user or to attach their
/// feedback to. An isolated route and the other routes do not learn of each other's errors.
#[track_caller]
pub fn last_event_id() -> Option<EventId> {
    for_caller(|place, caller| {
        place.with_scope(|store| store.with(caller.realm, |own| own.last_event))
    })
}

/// Where one of the macros was called, and the route that it named.
#[doc(hidden)]
#[derive(Clone, Copy, Debug)]
pub struct Caller<'a> {
    pub route: Option<&'a str>,
    pub module: &'static str,
    pub file: &'static str,
    pub line: u32,
}

impl Caller<'_> {
    fn route(&self, place: Place<'_>, error: Option<&(dyn Error + 'static)>) -> Option<usize> {
        let claimant = || {
            place
                .routing
                .claimant(error?)
                .inspect(|&route| place.routing.routes[route].note_match())
        };
        place.route(place.pin(self.route), claimant, || place.routing.home(self.module, None))
    }

    fn capture(
        &self,
        level: Level,
        message: Option<fmt::Arguments<'_>>,
        error: Option<&(dyn Error + 'static)>,
    ) -> Option<EventId> {
        at_each_layer(|place| {
            let client = place.routing.client(self.route(place, error)?)?;
            let mut fields = Fields::default();
            if let Some(message) = message {
                fields.push_written(&Key::new(Role::Message, "message"), |out| {
                    out.guarded(|out| out.write_fmt(message))
                });
            }
            let (module, file) = (Some(self.module.into()), Some(self.file.into()));
            let origin = Origin { target: self.module.into(), module, file, line: Some(self.line) };
            let report = error.map(Report::from_error).unwrap_or_default();
            if let Some(node) = place.node.filter(|_| level >= Level::Error) {
                node.fail();
            }
            let raised = Raised { level, mechanism: Mechanism::Direct, origin, fields, report };
            place.note_error(client.realm, &raised, false);
            let hint = Hint { route: &client.name, error, metadata: None };
            place.capture(
                client,
                raised,
                &hint,
                StackSource::Above(std::ptr::from_ref(self).addr()),
            )
        })
    }

    pub fn capture_error(&self, error: &(dyn Error + 'static)) -> Option<EventId> {
        self.capture(Level::Error, None, Some(error))
    }

    pub fn capture_message(
        &self,
        level: impl Into<Level>,
        message: fmt::Arguments<'_>,
    ) -> Option<EventId> {
        self.capture(level.into(), Some(message), None)
    }

    pub fn capture_feedback(&self, feedback: Feedback) -> Option<EventId> {
        at_each_layer(|place| {
            let holder = feedback.event_id.and_then(|id| place.routing.holder_of(id));
            let client = place.routing.client(holder.or_else(|| self.route(place, None))?)?;
            client.capture_feedback(feedback.clone(), &place.surroundings(client))
        })
    }
}

#[doc(hidden)]
#[macro_export]
macro_rules! __caller {
    ($($route:expr)?) => {
        $crate::__private::Caller {
            route: ::core::option::Option::None$(.or(::core::option::Option::Some::<&str>($route)))?,
            module: ::core::module_path!(),
            file: ::core::file!(),
            line: ::core::line!(),
        }
    };
}

/// Sends an error with its chain of sources, and returns its `Option<EventId>`: `None` if it was
/// dropped or has no route.
///
/// It is routed as `tracing::error!` would be in the same place, or to the route that is named.
/// The filters do not apply; hooks, sampling and limits do. For an `anyhow::Error`, pass `&*error`.
///
/// ```
/// # use tracing_sentry_router::{Router, capture_error, testing::TestSentry};
/// # let sentry = TestSentry::new();
/// # let router = Router::builder().route("billing", sentry.dsn("billing")).transport(sentry.clone()).build()?;
/// let error = "x".parse::<u8>().unwrap_err();
/// let id = sentry.run(&router, || capture_error!(route: "billing", &error));
///
/// let sent = &sentry.errors("billing")[0];
/// assert_eq!(sent["event_id"], id.unwrap().to_string());
/// assert_eq!(sent["exception"]["values"][0]["type"], "ParseIntError");
/// # Ok::<(), tracing_sentry_router::ConfigError>(())
/// ```
#[macro_export]
macro_rules! capture_error {
    (route: $route:expr, $error:expr $(,)?) => {
        $crate::__caller!($route).capture_error($error)
    };
    ($error:expr $(,)?) => {
        $crate::__caller!().capture_error($error)
    };
}

/// Sends a message at a [`Level`](crate::data::Level) or a `tracing::Level`, and returns its
/// `Option<EventId>`. It is routed like [`capture_error!`].
///
/// ```
/// # use tracing_sentry_router::{Router, capture_message, data::Level, testing::TestSentry};
/// # let sentry = TestSentry::new();
/// # let router = Router::builder().fallback(sentry.dsn("app")).transport(sentry.clone()).build()?;
/// sentry.run(&router, || capture_message!(Level::Warning, "{} jobs are late", 3));
/// assert_eq!(sentry.errors("app")[0]["logentry"]["formatted"], "3 jobs are late");
/// # Ok::<(), tracing_sentry_router::ConfigError>(())
/// ```
#[macro_export]
macro_rules! capture_message {
    (route: $route:expr, $level:expr, $($format:tt)+) => {
        $crate::__caller!($route).capture_message($level, ::core::format_args!($($format)+))
    };
    ($level:expr, $($format:tt)+) => {
        $crate::__caller!().capture_message($level, ::core::format_args!($($format)+))
    };
}

/// Sends a user's [`Feedback`](crate::data::Feedback), and returns its `Option<EventId>`.
///
/// Feedback about an error goes to the project that holds the error, even from another process
/// with the same DSNs. Other feedback is routed like [`capture_error!`].
///
/// ```
/// # use tracing_sentry_router::{Router, capture_feedback, data::Feedback, testing::TestSentry};
/// # let sentry = TestSentry::new();
/// # let router = Router::builder().route("billing", sentry.dsn("billing")).transport(sentry.clone()).build()?;
/// sentry.run(&router, || {
///     tracing::error!(target: "billing", "card declined");
///     let mut feedback = Feedback::new("My card is fine.");
///     feedback.set_event_id(tracing_sentry_router::last_event_id());
///     capture_feedback!(feedback);
/// });
/// assert_eq!(sentry.items("billing", "feedback").len(), 1);
/// # Ok::<(), tracing_sentry_router::ConfigError>(())
/// ```
#[macro_export]
macro_rules! capture_feedback {
    (route: $route:expr, $feedback:expr $(,)?) => {
        $crate::__caller!($route).capture_feedback($feedback)
    };
    ($feedback:expr $(,)?) => {
        $crate::__caller!().capture_feedback($feedback)
    };
}
