//! Decides whose a panic or a crash is, by its stack.

use std::sync::Arc;

use super::routing::Routing;
use crate::protocol::Frame;
use crate::stacktrace::{self, Stack};

/// What a panic's file tells, which needs no debug information. A crash has no file.
#[derive(Clone, Copy, Default)]
pub(crate) struct PanicFile {
    /// The route of the crate that holds it.
    pub(crate) owner: Option<usize>,
    /// Whether it is the program's own, and not one that Cargo downloaded.
    pub(crate) is_own: bool,
}

/// The innermost routed crate on the stack, or else the one that holds the panic's file.
///
/// It reads debug information, unless there is nothing to choose from or nothing would be sent.
pub(crate) fn of_stack(routing: &Routing, stack: &Stack, file: PanicFile) -> Option<usize> {
    let has_choice = routing.routes.len() > 1 || routing.fallback.is_none();
    let may_send = routing
        .clients()
        .any(|client| client.settings.sample_rate > 0.0 || client.hooks.error_sampler.is_some());
    let frames = if has_choice && may_send { stacktrace::resolve(stack) } else { Vec::new() };
    of_frames(routing, &frames, file)
}

/// A route that is `off` or isolated is passed over if the host's own code lies between it and the
/// panic: a runtime that polls the host's task, or a library that calls the host's closure.
fn of_frames(routing: &Routing, frames: &[Arc<Frame>], file: PanicFile) -> Option<usize> {
    // Without debug information an inlined function has no frame, and only the file tells of it.
    let has_lines = frames.last().is_some_and(|frame| frame.path.is_some());
    if file.owner.is_some() && !has_lines {
        return file.owner;
    }
    let mut has_passed_host = !has_lines && file.is_own;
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
    file.owner
}
