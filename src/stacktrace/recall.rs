//! Recognises a stack that this thread has captured before, without unwinding it again.
//!
//! Unwinding interprets a table for each frame. But on x86-64 a call leaves its return address just
//! below the caller's stack pointer, and a return address fixes the size of the frame above it. So
//! if the same addresses lie in the same places, it is the same stack: one load a frame.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::collections::VecDeque;
use std::mem::MaybeUninit;
use std::ops::Range;

use super::capture::{Call, Stack};

const STACKS_PER_THREAD: usize = 8;

struct Known {
    position: usize,
    boundary: usize,
    calls: Box<[Call]>,
    stack: Stack,
}

struct Memory {
    /// The thread's own stack, which unlike a coroutine's stays mapped for as long as it runs.
    bounds: Range<usize>,
    known: VecDeque<Known>,
}

thread_local! {
    static MEMORY: RefCell<Option<Memory>> = const { RefCell::new(None) };
}

/// The stack last seen from `position`, an address in the caller's frame, if it has not changed.
pub(super) fn recall(position: usize, boundary: usize) -> Option<Stack> {
    let find = |memory: &RefCell<Option<Memory>>| {
        let memory = memory.try_borrow().ok()?;
        let found = memory.as_ref()?.known.iter().find(|known| {
            // SAFETY: `remember` kept only calls between `position` and the top of this stack.
            (known.position, known.boundary) == (position, boundary)
                && unsafe { are_in_place(&known.calls) }
        })?;
        Some(found.stack.clone())
    };
    MEMORY.try_with(find).ok().flatten()
}

pub(super) fn remember(position: usize, boundary: usize, calls: &[Call], stack: &Stack) {
    let _ = MEMORY.try_with(|memory| {
        let Ok(mut memory) = memory.try_borrow_mut() else { return };
        let Memory { bounds, known } = memory.get_or_insert_with(|| Memory {
            bounds: stack_bounds().unwrap_or_default(),
            known: VecDeque::new(),
        });
        let is_live = |call: &Call| (position + 1..=bounds.end).contains(&call.stack_pointer);
        if !bounds.contains(&position) || calls.is_empty() || !calls.iter().all(is_live) {
            return;
        }
        // SAFETY: just checked. A signal frame fails this test, and is never remembered.
        if unsafe { are_in_place(calls) } {
            known.truncate(STACKS_PER_THREAD - 1);
            known.push_front(Known {
                position,
                boundary,
                calls: calls.into(),
                stack: stack.clone(),
            });
        }
    });
}

/// # Safety
///
/// Each stack pointer must lie in the part of this thread's stack that is in use.
unsafe fn are_in_place(calls: &[Call]) -> bool {
    calls.iter().all(|call| {
        let found: usize;
        // SAFETY: the word is mapped, by this function's contract. It is read in assembly because
        // it belongs to no Rust object.
        unsafe {
            std::arch::asm!(
                "mov {found}, qword ptr [{stack_pointer} - 8]",
                stack_pointer = in(reg) call.stack_pointer,
                found = lateout(reg) found,
                options(nostack, readonly, preserves_flags),
            );
        }
        found == call.return_address
    })
}

fn stack_bounds() -> Option<Range<usize>> {
    let mut attributes = MaybeUninit::uninit();
    let (mut start, mut size) = (std::ptr::null_mut(), 0);
    // SAFETY: the attributes are read and destroyed only after the first call has filled them.
    unsafe {
        if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) != 0 {
            return None;
        }
        libc::pthread_attr_getstack(attributes.as_ptr(), &mut start, &mut size);
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
    }
    Some(start.addr()..start.addr() + size)
}
