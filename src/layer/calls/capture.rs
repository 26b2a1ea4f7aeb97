//! The macros that send an error, a message, an event or feedback directly.

use std::error::Error;
use std::fmt::{self, Write};

use crate::client::errors::{BuiltParts, CapturedError};
use crate::client::feedback;
use crate::config::hooks::Hint;
use crate::context::{Fields, Key, Report, Role, SourceLocation};
use crate::layer::records::context::RecordContext;
use crate::layer::subscriber::lookup::at_each_layer;
use crate::protocol::{Event, EventId, Feedback, Level, Mechanism};
use crate::stacktrace;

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
    fn route(
        &self,
        context: RecordContext<'_>,
        error: Option<&(dyn Error + 'static)>,
    ) -> Option<usize> {
        let claimant = || {
            context
                .routing
                .claimant(error?)
                .inspect(|&route| context.routing.routes[route].note_match())
        };
        context.route(context.route_override(self.route), claimant, || {
            context.routing.home(self.module, None)
        })
    }

    fn capture(
        &self,
        error: Option<&(dyn Error + 'static)>,
        describe: impl Fn(SourceLocation) -> CapturedError,
    ) -> Option<EventId> {
        at_each_layer(|context| {
            let client = context.routing.client(self.route(context, error)?)?;
            let (module, file) = (Some(self.module.into()), Some(self.file.into()));
            let line = Some(self.line);
            let captured =
                describe(SourceLocation { target: self.module.into(), module, file, line });
            if let Some(span) = context.span.filter(|_| captured.level >= Level::Error) {
                span.fail();
            }
            context.note_error(client.group, &captured, false);
            let hint = Hint { route: &client.name, error, metadata: None };
            context.capture(client, captured, &hint, || {
                stacktrace::capture(std::ptr::from_ref(self).addr())
            })
        })
    }

    pub fn capture_error(&self, error: &(dyn Error + 'static)) -> Option<EventId> {
        self.capture_error_at(Level::Error, error)
    }

    pub(super) fn capture_error_at(
        &self,
        level: Level,
        error: &(dyn Error + 'static),
    ) -> Option<EventId> {
        self.capture(Some(error), |location| {
            let (fields, report) = (Fields::default(), Report::from_error(error));
            CapturedError::new(level, Mechanism::Direct, location, fields, report)
        })
    }

    pub fn capture_message(
        &self,
        level: impl Into<Level>,
        message: fmt::Arguments<'_>,
    ) -> Option<EventId> {
        let level = level.into();
        self.capture(None, |location| {
            let mut fields = Fields::default();
            fields.push_written(&Key::new(Role::Message, "message"), |out| {
                out.guarded(|out| out.write_fmt(message))
            });
            CapturedError::new(level, Mechanism::Direct, location, fields, Report::default())
        })
    }

    pub fn capture_event(&self, event: Event) -> Option<EventId> {
        self.capture(None, |mut location| {
            if !event.logger.is_empty() {
                location.target = event.logger.clone().into();
            }
            CapturedError::of_built(BuiltParts::of(event.clone()), location)
        })
    }

    pub fn capture_feedback(&self, feedback: Feedback) -> Option<EventId> {
        at_each_layer(|context| {
            let holder = feedback.event_id.and_then(|id| context.routing.holder_of(id));
            let client = context.routing.client(holder.or_else(|| self.route(context, None))?)?;
            feedback::capture(client, feedback.clone(), &context.snapshot(client))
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

/// Sends an [`Event`](crate::data::Event) that you have built, and returns its `Option<EventId>`.
///
/// It is routed like [`capture_error!`], and gets the request's context. What it sets itself wins.
///
/// ```
/// # use tracing_sentry_router::{Router, capture_event, testing::TestSentry};
/// use tracing_sentry_router::data::{Event, Exception, Level};
///
/// # let sentry = TestSentry::new();
/// # let router = Router::builder().fallback(sentry.dsn("app")).transport(sentry.clone()).build()?;
/// let mut event = Event::new(Level::Error, "the script failed");
/// event.exceptions_mut().push(Exception::new("TypeError", "x is not a function"));
/// event.tags_mut().insert("script".into(), "import.js".into());
/// sentry.run(&router, || capture_event!(event));
/// assert_eq!(sentry.errors("app")[0]["tags"]["script"], "import.js");
/// # Ok::<(), tracing_sentry_router::ConfigError>(())
/// ```
#[macro_export]
macro_rules! capture_event {
    (route: $route:expr, $event:expr $(,)?) => {
        $crate::__caller!($route).capture_event($event)
    };
    ($event:expr $(,)?) => {
        $crate::__caller!().capture_event($event)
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
