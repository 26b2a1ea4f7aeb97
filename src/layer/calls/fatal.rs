//! The macro that reports the `Err` which `main` returns.
//!
//! `main` may return any error that is `Debug`. The macro calls a method on `&&&&&Failed`, and the
//! compiler takes away references until a trait fits. So the most telling form of the error wins.

use std::error::Error;
use std::fmt::{self, Debug, Display};

use super::capture::Caller;
use crate::context::fields::MAX_VALUE;
use crate::context::report;
use crate::protocol::Level;

#[doc(hidden)]
pub struct Failed<'a, E>(pub &'a E);

/// A value that is no `Error`, as its text.
struct Text(String);

macro_rules! forms {
    ($($form:ident for $receiver:ty where [$($bound:tt)+] |$error:ident| $as_error:expr;)+) => {$(
        #[doc(hidden)]
        pub trait $form {
            fn capture(&self, caller: &Caller<'_>);
        }

        impl<E: $($bound)+> $form for $receiver {
            fn capture(&self, caller: &Caller<'_>) {
                let $error = self.0;
                caller.capture_error_at(Level::Fatal, $as_error);
            }
        }
    )+};
}

forms! {
    AsError for &&&&Failed<'_, E> where [Error + 'static] |error| error;
    AsBoxed for &&&Failed<'_, E> where [AsRef<dyn Error>] |error| error.as_ref();
    AsSendable for &&Failed<'_, E> where [AsRef<dyn Error + Send + Sync>] |error| error.as_ref();
    AsDisplay for &Failed<'_, E> where [Display] |error| &Text::of(format_args!("{error}"));
    AsDebug for Failed<'_, E> where [Debug] |error| &Text::of(format_args!("{error:?}"));
}

impl Text {
    fn of(value: fmt::Arguments<'_>) -> Self {
        Self(report::format(MAX_VALUE, value))
    }
}

impl Error for Text {}

/// The quotes keep the first word from being read as the name of a type.
impl Debug for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Debug::fmt(&self.0, f)
    }
}

impl Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Sends the error in a `Result` as a fatal event, and gives the `Result` back for `main` to return.
///
/// It takes every error that `main` may return: an `Error`, a boxed one, those of anyhow and eyre,
/// and anything else that is `Debug`. It is routed like [`capture_error!`](crate::capture_error).
///
/// ```no_run
/// use tracing_sentry_router::{Router, SentryLayer, capture_fatal};
/// use tracing_subscriber::prelude::*;
///
/// fn main() -> anyhow::Result<()> {
///     tracing_subscriber::registry().with(SentryLayer::routed(Router::from_env()?)).init();
///     capture_fatal!(run())
/// }
/// # fn run() -> anyhow::Result<()> { Ok(()) }
/// ```
#[macro_export]
macro_rules! capture_fatal {
    ($result:expr $(,)?) => {
        ::core::result::Result::inspect_err($result, |error| {
            #[allow(unused_imports)]
            use $crate::__private::fatal::*;
            (&&&&&Failed(error)).capture(&$crate::__caller!());
        })
    };
}
