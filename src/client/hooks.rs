//! Runs users' hooks so that their panics and their logging do not come back to us.

use std::sync::Arc;

use crate::protocol::Reason;
use crate::sys::thread::shielded;

/// Passes `item` through each hook. The error says why it did not come out.
pub(crate) fn run_hooks<H: ?Sized, T>(
    hooks: &[Arc<H>],
    item: T,
    call: impl Fn(&H, T) -> Option<T>,
) -> Result<T, Reason> {
    hooks.iter().try_fold(item, |item, hook| {
        shielded(|| call(hook, item)).ok_or(Reason::CallbackError)?.ok_or(Reason::BeforeSend)
    })
}
