//! Reads an interrupted thread's stack. The kernel vouches for each page before it is read.
#![allow(unsafe_code)]

/// No larger than any system's pages.
const PAGE: u64 = 4096;

/// How far above the stack pointer a walk may read.
pub(super) const MAX_STACK_BYTES: u64 = 8 << 20;

/// The readable memory from a stack pointer up. This needs no knowledge of the thread, and a walk
/// that has gone wrong stops at the first gap.
pub(super) struct Stack {
    pointer: u64,
    checked_to: u64,
}

impl Stack {
    pub(super) fn above(pointer: u64) -> Self {
        Self { pointer, checked_to: pointer - pointer % PAGE }
    }

    pub(super) fn read(&mut self, address: u64) -> Option<u64> {
        if address.checked_sub(self.pointer)? > MAX_STACK_BYTES || !address.is_multiple_of(8) {
            return None;
        }
        while self.checked_to <= address {
            self.checked_to = is_readable(self.checked_to).then(|| self.checked_to + PAGE)?;
        }
        // SAFETY: the word is aligned and its page is readable. It cannot be unmapped meanwhile if
        // it is on this thread's stack, as every word is that correct tables lead to.
        Some(unsafe { std::ptr::with_exposed_provenance::<u64>(address as usize).read_volatile() })
    }
}

/// Asks for a signal mask to be read from `address` and applied in a way that does not exist. The
/// kernel reads first, so the error tells whether it could. No sandbox forbids this call.
fn is_readable(address: u64) -> bool {
    // SAFETY: the call fails either way, and writes nothing.
    let result = unsafe { libc::syscall(libc::SYS_rt_sigprocmask, -1_i64, address, 0_u64, 8_u64) };
    result == -1 && std::io::Error::last_os_error().raw_os_error() == Some(libc::EINVAL)
}

/// Whether [`is_readable`] can be believed. An emulator may check its arguments in another order.
pub(super) fn can_check_memory() -> bool {
    let local = 0_u64;
    is_readable((&raw const local).expose_provenance() as u64) && !is_readable(8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_reads_nothing_below_its_stack_or_past_a_gap() {
        let words = [7_u64, 8];
        let first = words.as_ptr().expose_provenance() as u64;
        let mut stack = Stack::above(first + 8);
        assert_eq!([first, first + 8, first + 9].map(|at| stack.read(at)), [None, Some(8), None]);
        assert_eq!(Stack::above(PAGE).read(PAGE + 8), None);
        assert_eq!(Stack::above(0).read(0), None);
    }
}
