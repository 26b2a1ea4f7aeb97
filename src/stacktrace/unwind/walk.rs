//! Follows the rules from the innermost frame to the outermost.
#![allow(unsafe_code)]

use once_cell::race::OnceBox;

use super::cache::RuleCache;
use super::rule::{Kind, WORD};
use super::tables::Tables;

static TABLES: OnceBox<Tables> = OnceBox::new();
static CACHE: RuleCache = RuleCache::new();

/// Finds the unwinding tables, so that no logging call has to wait for the loader. Until this has
/// been called, [`walk`] gives up at once.
pub(crate) fn prepare() {
    TABLES.get_or_init(|| Box::new(Tables::find()));
}

/// Gives `visit` each frame's return address and stack pointer, innermost first, while it returns
/// `true`. As with the system's unwinder, the last address is 0.
///
/// Returns `false` if it gave up before the end.
#[inline(never)]
pub(crate) fn walk(mut visit: impl FnMut(usize, usize) -> bool) -> bool {
    let Some(tables) = TABLES.get() else { return false };
    let mut registers = [0; 3];
    read_registers(&mut registers);
    let [mut address, mut stack_pointer, _] = registers;
    // Like the system's unwinder, we read a saved frame pointer only when a rule needs it.
    let mut frame_pointer_at = (&raw const registers[2]).expose_provenance();
    // SAFETY: each word that this is given is `registers[2]`, or lies where the tables say that a
    // frame which is still running saved a register. The system's unwinder reads the same words.
    let read = |at| unsafe { std::ptr::with_exposed_provenance::<usize>(at).read_unaligned() };

    while visit(address, stack_pointer) && address != 0 {
        let rule = CACHE.get(address, || tables.rule_at(address));
        let base = match rule.kind {
            Kind::Unsupported => return false,
            Kind::Outermost | Kind::FromStackPointer => stack_pointer,
            Kind::FromFramePointer => read(frame_pointer_at),
        };
        let end = base.wrapping_add(rule.offset * WORD);
        // A caller whose frame lies lower is on another stack.
        if end <= stack_pointer {
            return false;
        }
        if rule.saved_frame_pointer != 0 {
            frame_pointer_at = end.wrapping_sub(rule.saved_frame_pointer * WORD);
        }
        address = if rule.kind == Kind::Outermost { 0 } else { read(end.wrapping_sub(WORD)) };
        stack_pointer = end;
    }
    true
}

/// Writes its return address, then its caller's stack pointer and frame pointer. It is a function
/// because the tables need only be exact at a call.
// SAFETY: it keeps to the calling convention, and writes only the three words of its argument.
#[unsafe(naked)]
extern "sysv64" fn read_registers(registers: &mut [usize; 3]) {
    std::arch::naked_asm!(
        ".cfi_startproc",
        "mov rax, [rsp]",
        "mov [rdi], rax",
        "lea rax, [rsp + 8]",
        "mov [rdi + 8], rax",
        "mov [rdi + 16], rbp",
        "ret",
        ".cfi_endproc",
    )
}
