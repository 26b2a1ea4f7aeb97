//! Captures stacks and names their frames.
//!
//! [`capture`] runs on the thread that logs, takes no lock, and copies return addresses. Everything
//! else reads debug information or source files, and belongs on a background thread. Start with
//! [`resolve`], which takes the addresses through `naming.rs`, `symbols.rs` and `trim.rs`.

mod capture;
mod images;
pub(crate) mod loader;
mod names;
mod naming;
mod own_code;
mod parse;
mod paths;
#[cfg(has_sampler)]
pub(crate) mod sampled;
mod source;
#[cfg(has_symbol_table)]
mod symbol_table;
mod symbols;
mod trim;
#[cfg(all(target_os = "linux", target_arch = "x86_64", target_pointer_width = "64", not(miri)))]
mod unwind;
/// Elsewhere, every stack is left to the system's unwinder.
#[cfg(not(all(
    target_os = "linux",
    target_arch = "x86_64",
    target_pointer_width = "64",
    not(miri)
)))]
mod unwind {
    pub(crate) fn prepare() {}

    pub(crate) fn walk(_: impl FnMut(usize, usize) -> bool) -> bool {
        false
    }
}

use std::sync::Arc;

use crate::protocol::Frame;

pub(crate) use capture::{Stack, capture};
#[cfg(has_crash_handler)]
pub(crate) use images::all_images;
pub(crate) use images::images;
pub(crate) use naming::NamingDeadline;
pub(crate) use own_code::{OwnCrates, is_dependency, is_own_code};
pub(crate) use parse::parse_backtrace;
pub(crate) use paths::{is_downloaded, module_of_file};
pub(crate) use source::source_context;
pub(crate) use unwind::prepare;

/// The frames of `stack`, outermost first, from the program's entry to the code that called us.
/// They have addresses alone if a shutdown leaves no time for names.
pub(crate) fn resolve(stack: &Stack) -> Vec<Arc<Frame>> {
    let Some(mut frames) = naming::frames(stack.addresses()) else { return unnamed(stack) };
    trim::to_caller(&mut frames);
    trim::start_up(&mut frames);
    step_back_innermost(frames)
}

/// The frames of `stack`, outermost first, for Sentry to name.
pub(crate) fn unnamed(stack: &Stack) -> Vec<Arc<Frame>> {
    let frame = |&address| Frame { address: Some(address as u64), ..Frame::default() };
    step_back_innermost(stack.addresses().iter().rev().map(frame).map(Arc::new).collect())
}

/// Sentry steps every address back into its call instruction, except the innermost.
fn step_back_innermost(mut frames: Vec<Arc<Frame>>) -> Vec<Arc<Frame>> {
    if let Some(innermost) = frames.iter_mut().rfind(|frame| frame.address.is_some()) {
        let frame = Arc::make_mut(innermost);
        frame.address = frame.address.map(|address| address.saturating_sub(1));
    }
    frames
}
