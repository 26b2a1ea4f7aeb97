//! Reports a panic to the project whose code panicked.

use std::panic::{Location, PanicHookInfo};
use std::sync::{Arc, Once};

use crate::client::errors::CapturedError;
use crate::config::hooks::Hint;
use crate::context::fields::MAX_VALUE;
use crate::context::{Fields, Report, SourceLocation};
use crate::layer::records::context::RecordContext;
use crate::layer::state::{callers, last_failure, thread_cache};
use crate::layer::subscriber::lookup::at_each_layer;
use crate::protocol::limits::cut_copy;
use crate::protocol::{Exception, Frame, Level, Mechanism};
use crate::stacktrace::{self, Stack};

/// What the standard library panics with when it is about to abort, after the real panic.
const LAST_WORDS: [&str; 2] =
    ["panic in a function that cannot unwind", "panic in a destructor during cleanup"];

pub(crate) fn install_hook() {
    static INSTALL: Once = Once::new();
    // Changing the hook while panicking is itself a panic.
    if !std::thread::panicking() {
        INSTALL.call_once(|| {
            let earlier = std::panic::take_hook();
            // The earlier hook runs last, as it may well end the process.
            std::panic::set_hook(Box::new(move |info| {
                report(info);
                earlier(info);
            }));
        });
    }
}

fn report(info: &PanicHookInfo<'_>) {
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
    at_each_layer(|context| {
        if !is_last_words
            && context
                .routing
                .clients()
                .any(|client| client.is_on() && client.settings.capture_panics)
        {
            send(
                context,
                message,
                info.location(),
                &stacktrace::capture(std::ptr::from_ref(info).addr()),
            );
        }
        // A panic that unwinds may be caught, so it waits for nothing: the exit hook follows it.
        if aborts {
            context.request().inspect(|request| request.end());
            context.router.shut_down();
        }
        None::<()>
    });
}

fn send(
    context: RecordContext<'_>,
    message: &str,
    location: Option<&Location<'_>>,
    stack: &Stack,
) -> Option<()> {
    let frames = stacktrace::resolve(stack);
    let module =
        location.map(|it| stacktrace::module_of_file(it.file())).filter(|it| !it.is_empty());
    let home = || owner(context, &frames, location).or_else(|| context.nearest_open_route());
    let route = context.route(context.route_override(None), || None, home)?;
    let client = context.routing.client(route).filter(|client| client.settings.capture_panics)?;

    let file = location.map(|location| location.file().to_owned());
    let location = SourceLocation {
        // The file and not the function, so that stripped and full builds group alike.
        target: module.clone().unwrap_or_else(|| "panic".to_owned()).into(),
        module: module.map(Into::into),
        file: file.map(Into::into),
        line: location.map(Location::line),
    };
    let report = Report {
        exceptions: vec![Exception::new("panic", cut_copy(message, MAX_VALUE))],
        backtrace: None,
    };
    let error =
        CapturedError::new(Level::Fatal, Mechanism::Panic, location, Fields::default(), report);
    context.note_error(client.group, &error, false);
    last_failure::note_panic(context.router, message);
    let hint = Hint { route: &client.name, error: None, metadata: None };
    context.capture(client, error, &hint, || stack.clone()).map(drop)
}

/// The innermost routed crate on the stack, or else the one that holds the panic's file.
///
/// A route that is `off` or isolated is passed over if the host's own code lies between it and the
/// panic: a runtime that polls the host's task, or a library that calls the host's closure.
fn owner(
    context: RecordContext<'_>,
    frames: &[Arc<Frame>],
    location: Option<&Location<'_>>,
) -> Option<usize> {
    let routing = context.routing;
    let by_file =
        location.and_then(|it| routing.owner(&callers::locate(it.file(), it.line()).path));
    // Without debug information an inlined function has no frame, and only the file tells of it.
    let has_lines = frames.last().is_some_and(|frame| frame.path.is_some());
    if by_file.is_some() && !has_lines {
        return by_file;
    }
    let mut has_passed_host =
        !has_lines && location.is_some_and(|it| !stacktrace::is_downloaded(it.file()));
    for frame in frames.iter().rev() {
        match frame.module.as_deref().and_then(|module| routing.owner(module)) {
            Some(route) if has_passed_host && routing.is_closed(route) => {}
            Some(route) => return Some(route),
            None => {
                let is_rust = frame.module.is_some()
                    || frame.path.as_ref().is_some_and(|it| it.ends_with(".rs"));
                has_passed_host |= is_rust && !stacktrace::is_dependency(frame);
            }
        }
    }
    by_file
}
