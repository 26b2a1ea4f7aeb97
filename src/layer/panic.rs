//! Reports a panic to the project whose code panicked.

use std::panic::{Location, PanicHookInfo};
use std::sync::Once;

use super::current::at_each_layer;
use super::local;
use super::place::{Place, StackSource};
use crate::client::errors::Raised;
use crate::client::records::Origin;
use crate::config::hooks::Hint;
use crate::context::fields::{Fields, MAX_VALUE};
use crate::context::report::Report;
use crate::protocol::event::Mechanism;
use crate::protocol::exception::Exception;
use crate::protocol::level::Level;
use crate::protocol::limits::cut_copy;
use crate::stacktrace::{self, Stack};

/// What the standard library panics with when it is about to abort, after the real panic.
const LAST_WORDS: [&str; 2] =
    ["panic in a function that cannot unwind", "panic in a destructor during cleanup"];

pub(super) fn install_hook() {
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
    if local::is_in_callback() && !cfg!(panic = "abort") {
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
    at_each_layer(|place| {
        if !is_last_words
            && place
                .routing
                .clients()
                .any(|client| client.is_on() && client.settings.capture_panics)
        {
            send(
                place,
                message,
                info.location(),
                &stacktrace::capture(std::ptr::from_ref(info).addr()),
            );
        }
        // A panic that unwinds may be caught, so it waits for nothing: the exit hook follows it.
        if aborts {
            place.request().inspect(|request| request.end());
            place.router.shut_down();
        }
        None::<()>
    });
}

fn send(
    place: Place<'_>,
    message: &str,
    location: Option<&Location<'_>>,
    stack: &Stack,
) -> Option<()> {
    let frames = stacktrace::resolve(stack);
    let module = location.and_then(|location| module_of_file(location.file()));
    let by_stack =
        || frames.iter().rev().find_map(|frame| place.routing.owner(frame.module.as_deref()?));
    let by_file = || place.routing.owner(module.as_deref()?);
    // Without debug information an inlined function has no frame, and only the file tells of it.
    let has_lines = frames.last().is_some_and(|frame| frame.path.is_some());
    let home = || {
        let by_code =
            if has_lines { by_stack().or_else(by_file) } else { by_file().or_else(by_stack) };
        let by_span = || place.node?.route.as_ref()?.index_in(place.routing);
        by_code.or_else(by_span).or_else(|| place.routing.home("", None))
    };
    let route = place.route(place.pin(None), || None, home)?;
    let client = place.routing.client(route).filter(|client| client.settings.capture_panics)?;

    let file = location.map(|location| location.file().to_owned());
    let origin = Origin {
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
    let raised = Raised {
        level: Level::Fatal,
        mechanism: Mechanism::Panic,
        origin,
        fields: Fields::default(),
        report,
    };
    let hint = Hint { route: &client.name, error: None, metadata: None };
    place.capture(client, raised, &hint, StackSource::Taken(stack)).map(drop)
}

/// `billing::ledger` for `…/billing-1.2.0/src/ledger.rs`; without a crate's folder, `::ledger`.
fn module_of_file(file: &str) -> Option<String> {
    let parts: Vec<&str> = file.strip_suffix(".rs")?.split(['/', '\\']).collect();
    let src = parts.iter().rposition(|part| *part == "src").map_or(0, |src| src + 1);
    let folder = src.checked_sub(2).map_or("", |folder| parts[folder]);
    let is_version = |rest: &str| {
        rest.starts_with(|c: char| c.is_ascii_digit())
            && rest.split('-').next().is_some_and(|first| first.contains('.'))
    };
    let version =
        folder.match_indices('-').map(|(at, _)| at).find(|&at| is_version(&folder[at + 1..]));
    let krate = folder[..version.unwrap_or(folder.len())].replace('-', "_");
    let modules = parts[src..].iter().filter(|part| !["lib", "main", "mod", ""].contains(*part));
    let path = modules.fold(krate, |path, module| path + "::" + module);
    Some(path).filter(|path| !path.is_empty())
}
