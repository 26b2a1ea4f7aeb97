//! Copies the calling thread's return addresses.
#![allow(unsafe_code)]

use std::sync::Arc;

/// A deeper stack loses its outermost frames.
pub(super) const MAX_FRAMES: usize = 250;

/// Return addresses, innermost first.
#[derive(Clone, Debug)]
pub(crate) struct Stack(Arc<[usize]>);

impl Stack {
    /// The bytes that it holds on the heap.
    pub(crate) fn size(&self) -> usize {
        size_of_val(&*self.0)
    }

    pub(crate) fn addresses(&self) -> &[usize] {
        &self.0
    }
}

impl From<&[usize]> for Stack {
    fn from(addresses: &[usize]) -> Self {
        Self(addresses[..addresses.len().min(MAX_FRAMES)].into())
    }
}

/// Captures the calling thread's stack, without waiting for any symbolication.
///
/// `boundary` is the address of a local, or 0. Frames that its owner called are left out, which
/// needs no names and so works in a stripped binary.
#[inline(never)]
pub(crate) fn capture(boundary: usize) -> Stack {
    let mut addresses = Vec::with_capacity(64);
    let mut has_passed_boundary = false;
    let visit = |frame: &backtrace::Frame| {
        // The stack grows down, so the frame before the first one above the boundary is its owner.
        if !has_passed_boundary && frame.sp().addr() > boundary {
            has_passed_boundary = true;
            addresses.drain(..addresses.len().saturating_sub(1));
        }
        addresses.extend(Some(frame.ip().addr()).filter(|&address| address != 0));
        addresses.len() < MAX_FRAMES
    };
    if cfg!(all(windows, target_pointer_width = "32")) {
        backtrace::trace(visit);
    } else {
        // SAFETY: the lock that this skips protects `dbghelp`, which only 32-bit Windows unwinds
        // with. The other unwinders are those of panics, which any thread may run at any time.
        unsafe { backtrace::trace_unsynchronized(visit) }
    }
    Stack(addresses.into())
}
