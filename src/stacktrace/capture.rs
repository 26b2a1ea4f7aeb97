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

    pub(super) fn addresses(&self) -> &[usize] {
        &self.0
    }
}

/// A frame as the unwinder found it.
#[derive(Clone, Copy)]
pub(super) struct Call {
    pub(super) return_address: usize,
    /// The lowest address of the frame's locals.
    pub(super) stack_pointer: usize,
}

/// Captures the calling thread's stack, without waiting for any symbolication.
///
/// `boundary` is the address of a local, or 0. Frames that its owner called are left out, which
/// needs no names and so works in a stripped binary.
#[inline(never)]
pub(crate) fn capture(boundary: usize) -> Stack {
    #[cfg(all(target_os = "linux", target_arch = "x86_64"))]
    {
        // Inlined or not, this local lies below every caller's frame.
        let marker = 0_u8;
        let position = std::hint::black_box(&raw const marker).addr();
        super::recall::recall(position, boundary).unwrap_or_else(|| {
            let mut calls = unwind();
            // Frames below the marker are gone by the time of the next look.
            calls.retain(|call| call.stack_pointer > position);
            let stack = from_boundary(&calls, boundary);
            super::recall::remember(position, boundary, &calls, &stack);
            stack
        })
    }
    #[cfg(not(all(target_os = "linux", target_arch = "x86_64")))]
    from_boundary(&unwind(), boundary)
}

fn from_boundary(calls: &[Call], boundary: usize) -> Stack {
    let above = calls.iter().position(|call| call.stack_pointer > boundary);
    let owner = above.unwrap_or(0).saturating_sub(1);
    Stack(calls[owner..].iter().map(|call| call.return_address).collect())
}

fn unwind() -> Vec<Call> {
    let mut calls = Vec::with_capacity(64);
    let visit = |frame: &backtrace::Frame| {
        if !frame.ip().is_null() {
            calls
                .push(Call { return_address: frame.ip().addr(), stack_pointer: frame.sp().addr() });
        }
        calls.len() < MAX_FRAMES
    };
    if cfg!(all(windows, target_pointer_width = "32")) {
        backtrace::trace(visit);
    } else {
        // SAFETY: the lock that this skips protects `dbghelp`, which only 32-bit Windows unwinds
        // with. The other unwinders are those of panics, which any thread may run at any time.
        unsafe { backtrace::trace_unsynchronized(visit) }
    }
    calls
}

#[cfg(test)]
mod tests {
    use std::hint::black_box;

    use super::*;

    /// Functions whose frames have the same size, and that differ only in their address.
    #[inline(never)]
    fn through<const WHICH: u8>(next: fn() -> Stack) -> Stack {
        black_box(WHICH);
        black_box(black_box(next)())
    }

    #[test]
    fn stacks_of_the_same_shape_are_told_apart_by_an_outer_caller() {
        let callers = [through::<1>, through::<2>, through::<1>, through::<2>];
        let mut stacks = Vec::new();
        for caller in black_box(&callers[..]) {
            stacks.push(caller(|| through::<0>(|| capture(0))));
        }
        assert_ne!(stacks[0].addresses(), stacks[1].addresses());
        assert_eq!(stacks[0].addresses(), stacks[2].addresses());
        assert_eq!(stacks[1].addresses(), stacks[3].addresses());
        let is_recalled = Arc::ptr_eq(&stacks[0].0, &stacks[2].0);
        assert_eq!(is_recalled, cfg!(all(target_os = "linux", target_arch = "x86_64")));
    }
}
