//! What the panic hook does on the panicking thread, which may have little stack left.

use std::panic::{Location, PanicHookInfo};
use std::time::Duration;

use super::pending::{self, Failure};
use crate::client::errors::CapturedError;
use crate::context::fields::MAX_VALUE;
use crate::context::{Fields, Report, SourceLocation};
use crate::layer::records::context::RecordContext;
use crate::layer::state::{callers, last_failure, logged_panic, thread_cache};
use crate::layer::subscriber::lookup::at_each_layer;
use crate::protocol::limits::cut_copy;
use crate::protocol::{Exception, Health, Level, Mechanism};
use crate::router::exit;
use crate::router::owner::PanicFile;
use crate::stacktrace;
#[cfg(unix)]
use crate::sys::signals::abort::{self, Progress};

/// What the standard library panics with when it is about to abort, after the real panic.
const LAST_WORDS: [&str; 2] =
    ["panic in a function that cannot unwind", "panic in a destructor during cleanup"];

pub(super) fn report(info: &PanicHookInfo<'_>) {
    // The layer catches what users' `Debug` impls throw at it, unless panics abort.
    if thread_cache::is_in_callback() && !cfg!(panic = "abort") {
        return;
    }
    let payload = info.payload();
    let text = payload
        .downcast_ref::<&str>()
        .copied()
        .or_else(|| payload.downcast_ref::<String>().map(String::as_str));
    let message = text.unwrap_or("Box<dyn Any>");
    let is_last_words = LAST_WORDS.contains(&message);
    let aborts = cfg!(panic = "abort")
        || is_last_words
        || message.starts_with("unsafe precondition(s) violated");

    let stack = stacktrace::capture(std::ptr::from_ref(info).addr());
    let is_sent_as_error = logged_panic::note_panic(message, info.location(), &stack);
    let health = if aborts { Health::Crashed } else { Health::Unhandled };
    let mut timeout = None::<Duration>;
    at_each_layer(|context| {
        timeout = timeout.max(Some(context.routing.settings.shutdown_timeout));
        if !is_last_words {
            let (error, file) = describe(context, message, info.location());
            let failure = Failure {
                error,
                stack: stack.clone(),
                file,
                health,
                is_sent_as_error,
                #[cfg(feature = "sentry-bridge")]
                hub: crate::layer::records::hub::PanicHub::of_this_thread(),
            };
            if pending::submit(context, failure) {
                last_failure::note_panic(context.router, message);
            }
        }
        None::<()>
    });
    // A panic that unwinds may be caught, so it waits for nothing: the exit hook follows it.
    if aborts && timeout.is_some() {
        exit::on_abort();
    }
    #[cfg(unix)]
    let progress = match timeout {
        None => Progress::Unreported,
        Some(_) if aborts => Progress::Flushed,
        Some(timeout) => Progress::Queued(timeout),
    };
    #[cfg(unix)]
    abort::note_panic(progress, exit::on_abort);
}

fn describe(
    context: RecordContext<'_>,
    message: &str,
    location: Option<&Location<'_>>,
) -> (CapturedError, PanicFile) {
    let file = location.map_or_else(PanicFile::default, |it| PanicFile {
        owner: context.routing.owner(&callers::locate(it.file(), it.line()).path),
        is_own: !stacktrace::is_downloaded(it.file()),
    });
    let module =
        location.map(|it| stacktrace::module_of_file(it.file())).filter(|it| !it.is_empty());
    let location = SourceLocation {
        // The file and not the function, so that stripped and full builds group alike.
        target: module.clone().unwrap_or_else(|| "panic".to_owned()).into(),
        module: module.map(Into::into),
        file: location.map(|location| location.file().to_owned().into()),
        line: location.map(Location::line),
    };
    let report = Report {
        exceptions: vec![Exception::new("panic", cut_copy(message, MAX_VALUE))],
        backtrace: None,
    };
    (CapturedError::new(Level::Fatal, Mechanism::Panic, location, Fields::default(), report), file)
}
