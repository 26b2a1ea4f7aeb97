//! Walks the stack of a thread that has crashed, from its signal handler.
#![allow(unsafe_code)]

use std::arch::naked_asm;
use std::ffi::c_void;

/// Calls `work(argument)` on the stack that ends at `top`. The alternate stack of a Rust thread is
/// too small to unwind on. The frame describes itself, so that the unwinder finds its way back.
#[unsafe(naked)]
pub(super) unsafe extern "C" fn call_on_stack(
    argument: *mut c_void,
    work: extern "C" fn(*mut c_void),
    top: *mut u8,
) {
    #[cfg(target_arch = "x86_64")]
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    );
    #[cfg(target_arch = "aarch64")]
    naked_asm!(
        ".cfi_startproc",
        "stp x29, x30, [sp, #-16]!",
        "mov x29, sp",
        ".cfi_def_cfa x29, 16",
        ".cfi_offset x29, -16",
        ".cfi_offset x30, -8",
        "mov sp, x2",
        "blr x1",
        "mov sp, x29",
        "ldp x29, x30, [sp], #16",
        ".cfi_def_cfa sp, 0",
        "ret",
        ".cfi_endproc",
    );
}

/// The instruction pointer and the stack pointer.
pub(super) fn registers(context: &libc::mcontext_t) -> (usize, usize) {
    #[cfg(target_arch = "x86_64")]
    let [ip, sp] = [libc::REG_RIP, libc::REG_RSP].map(|name| context.gregs[name as usize]);
    #[cfg(target_arch = "aarch64")]
    let [ip, sp] = [context.pc, context.sp];
    (ip as usize, sp as usize)
}

/// Changes the registers to those of the caller, after a call to an address that holds no code.
/// It faults if the stack pointer is wrong too.
pub(super) fn undo_call(context: &mut libc::mcontext_t) {
    #[cfg(target_arch = "x86_64")]
    {
        let top = std::ptr::with_exposed_provenance::<i64>(registers(context).1);
        // SAFETY: the call has just written this word, and the handler survives a fault here.
        context.gregs[libc::REG_RIP as usize] = unsafe { top.read_volatile() };
        context.gregs[libc::REG_RSP as usize] += 8;
    }
    #[cfg(target_arch = "aarch64")]
    {
        context.pc = context.regs[30];
    }
}

/// Shows `visit` the return addresses above the instruction that was interrupted, while it says so.
pub(super) fn callers(instruction: usize, mut visit: impl FnMut(usize) -> bool) {
    let mut has_left_handler = false;
    let step = |frame: &backtrace::Frame| match frame.ip().addr() {
        address if has_left_handler => address != 0 && visit(address),
        address => {
            has_left_handler = address == instruction;
            true
        }
    };
    // SAFETY: on Linux this is the unwinder of panics, which any thread may run at any time.
    unsafe { backtrace::trace_unsynchronized(step) }
}
