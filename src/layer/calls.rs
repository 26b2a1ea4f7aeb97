//! Direct calls: those that add to the current request, and those that send something.

use std::error::Error;
use std::fmt::{self, Write};

use serde::Serialize;

use super::current::at_each_layer;
use super::place::{Place, StackSource};
use super::spans;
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

/// Changes the current request's scope. `prepare` may run user code; `change` runs under a lock.
fn edit_scope<T>(prepare: impl Fn(Place<'_>) -> T, change: impl Fn(&mut Scope, T)) {
    at_each_layer(|place| {
        // With no span and no fallback there is no client, yet routed crates may fail later.
        let outside = || place.node.is_none() && place.routing.is_collecting();
        let realm = place
            .client()
            .map(|client| client.realm)
            .or_else(|| outside().then_some(Realm::SHARED))?;
        let value = prepare(place);
        place.store().edit(realm, |scope| change(scope, value));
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
pub fn set_tag(key: &str, value: impl fmt::Display) {
    edit_scope(
        |_| report::format(1024, format_args!("{value}")),
        |scope, text| scope.set_tag(key, &text),
    );
}

/// Sets the current request's user, in place of any earlier one. [`User::default`] removes it.
pub fn set_user(user: User) {
    edit_scope(|_| user.clone(), |scope, user| scope.user = user);
}

/// Sets a named group of values on the current request, in place of any earlier one of that name.
/// A struct or map is shown as a table.
pub fn set_context(name: &str, value: impl Serialize) {
    edit_scope(
        |_| fitted(Value::serialized(&value), 6, MAX_CONTEXT),
        |scope, value| scope.set_context(name, value),
    );
}

/// Notes that the current request evaluated a feature flag. Its errors show the last 100.
///
/// Any value is sent, but Sentry specifies only booleans, and may not show others.
pub fn set_flag(name: &str, value: impl Serialize) {
    let prepare = |place: Place<'_>| {
        let value = fitted_flag(Value::serialized(&value));
        place.client().inspect(|client| spans::note_flag(place, client, name, &value));
        value
    };
    edit_scope(prepare, |scope, value| scope.set_flag(name, value));
}

/// Adds a breadcrumb to the current request. It belongs to the route of the current span, else to
/// the fallback.
pub fn add_breadcrumb(breadcrumb: Breadcrumb) {
    at_each_layer(|place| {
        let client = place.client().filter(|_| place.routing.max_breadcrumbs > 0)?;
        let hint = Hint { route: &client.name, error: None, metadata: None };
        client.add_breadcrumb(
            place.store(),
            breadcrumb.clone(),
            &hint,
            place.routing.max_breadcrumbs,
        );
        None::<()>
    });
}

/// Adds a file to the current request's errors from now on, in place of one with the same name.
/// It is not scrubbed.
pub fn add_attachment(attachment: Attachment) {
    at_each_layer(|place| {
        place.client()?.add_attachment(place.store(), attachment.clone());
        None::<()>
    });
}

/// The id of the last error that the current request sent, to show to a user or to attach their
/// feedback to.
pub fn last_event_id() -> Option<EventId> {
    at_each_layer(|place| place.store().last_event())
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
