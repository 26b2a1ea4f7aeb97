//! Copies the calling thread's return addresses.
#![allow(unsafe_code)]

use std::sync::Arc;

use super::unwind;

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
    let mut frames = Frames::above(boundary);
    if !unwind::walk(|address, stack_pointer| frames.push(address, stack_pointer)) {
        frames = Frames::above(boundary);
        let visit = |frame: &backtrace::Frame| frames.push(frame.ip().addr(), frame.sp().addr());
        if cfg!(all(windows, target_pointer_width = "32")) {
            backtrace::trace(visit);
        } else {
            // SAFETY: the lock that this skips protects `dbghelp`, which only 32-bit Windows unwinds
            // with. The other unwinders are those of panics, which any thread may run at any time.
            unsafe { backtrace::trace_unsynchronized(visit) }
        }
    }
    Stack(frames.addresses.into())
}

/// What one walk has found so far.
struct Frames {
    addresses: Vec<usize>,
    /// It is `None` once the walk has passed it.
    boundary: Option<usize>,
}

impl Frames {
    fn above(boundary: usize) -> Self {
        Self { addresses: Vec::with_capacity(64), boundary: Some(boundary) }
    }

    /// Returns whether there is room for another frame.
    #[inline]
    fn push(&mut self, address: usize, stack_pointer: usize) -> bool {
        // The stack grows down, so the frame before the first one above the boundary is its owner.
        if self.boundary.take_if(|boundary| stack_pointer > *boundary).is_some() {
            self.addresses.drain(..self.addresses.len().saturating_sub(1));
        }
        if address != 0 {
            self.addresses.push(address);
        }
        self.addresses.len() < MAX_FRAMES
    }
}
