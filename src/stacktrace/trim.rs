//! Cuts from both ends of a stack the frames that say nothing about the program.
//!
//! Frames run outermost first. Those without a name are never cut by themselves.

use std::sync::Arc;

use super::names::{OWN_CRATE, crate_of, is_standard};
use super::paths::{package_name, split_source};
use crate::protocol::Frame;

/// The crates that lie between a logging call or a `?` and the capture of its stack.
const CARRIERS: [&str; 17] = [
    OWN_CRATE,
    "anyhow",
    "backtrace",
    "color_eyre",
    "eyre",
    "log",
    "sentry",
    "sentry_anyhow",
    "sentry_core",
    "sentry_eyre",
    "sentry_log",
    "sentry_slog",
    "slog",
    "tracing",
    "tracing_core",
    "tracing_log",
    "tracing_subscriber",
];

/// What C runtimes call before `main` or a thread's function.
const ENTRY_POINTS: [&str; 7] = [
    "_start",
    "__libc_start",
    "clone",
    "__clone",
    "start_thread",
    "thread_start",
    "_pthread_start",
];

/// Makes the stack end at the code that logged, panicked or made the error.
pub(super) fn to_caller(frames: &mut Vec<Arc<Frame>>) {
    // Other panic hooks may lie between the panic and ours.
    if let Some(panic) = frames.iter().rposition(|frame| is(frame, "__rust_end_short_backtrace")) {
        frames.truncate(panic);
    }
    while frames.pop_if(|frame| is_runtime(frame) || is_carrier(frame)).is_some() {}
    if let [.., caller, last] = &frames[..]
        && is_called_in_place(last, caller)
    {
        frames.pop();
    }
}

/// Makes the stack begin at `main` or the thread's function, if it reaches that far in.
pub(super) fn start_up(frames: &mut Vec<Arc<Frame>>) {
    let marker = frames.iter().rposition(|frame| is(frame, "__rust_begin_short_backtrace"));
    let is_start_up = |frame: &Frame| {
        is_runtime(frame)
            || frame.module.is_none() && ENTRY_POINTS.iter().any(|e| name(frame).starts_with(e))
    };
    let from = marker.map_or(0, |marker| marker + 1);
    if let Some(first) = frames[from..].iter().position(|frame| !is_start_up(frame)) {
        frames.drain(..from + first);
    }
}

fn name(frame: &Frame) -> &str {
    frame.function.as_deref().unwrap_or_default()
}

fn is(frame: &Frame, function: &str) -> bool {
    name(frame).contains(function)
}

fn is_runtime(frame: &Frame) -> bool {
    match &frame.module {
        Some(module) => is_standard(module),
        None => {
            ["__rust_", "rust_begin_unwind", "_Unwind_"].iter().any(|p| name(frame).starts_with(p))
        }
    }
}

fn is_carrier(frame: &Frame) -> bool {
    let crate_name = frame.module.as_deref().map(crate_of);
    crate_name.is_some_and(|name| CARRIERS.contains(&name))
}

/// Whether `frame` is a closure that `caller` both defines and calls, as `tracing`'s macros do.
fn is_called_in_place(frame: &Frame, caller: &Frame) -> bool {
    if frame.line.is_some() && caller.line.is_some() {
        let is_closure = name(frame).ends_with("{{closure}}") || is(frame, "{closure#");
        let is_on_one_line = (&frame.path, frame.line) == (&caller.path, caller.line);
        return is_closure && (is_on_one_line || is_in_carriers_source(frame));
    }
    let own_part = name(frame).strip_prefix(name(caller)).unwrap_or_default();
    own_part.rfind("::") == Some(0) && own_part.contains("{closure")
}

/// Code from a macro has the caller's name, but may have the macro's file.
fn is_in_carriers_source(frame: &Frame) -> bool {
    let path = frame.path.as_deref().unwrap_or_default().replace('\\', "/");
    let name = split_source(&path).map(|(package, _)| package_name(package).replace('-', "_"));
    name.is_some_and(|name| CARRIERS.contains(&name.as_str()))
}
