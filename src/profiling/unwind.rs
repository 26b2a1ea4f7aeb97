//! Walks an interrupted thread's stack by the `.eh_frame` tables, so it needs no frame pointers.
//!
//! The walk allocates nothing and trusts nothing. Tables of libraries are copies, which `dlclose`
//! cannot take away, and the kernel vouches for each page of the stack before it is read.
#![allow(unsafe_code)]

use std::borrow::Cow;
use std::ops::Range;

use findshlibs::{Segment, SharedLibrary, SharedLibraryId, TargetSharedLibrary};
use framehop::{
    CacheNative, ExplicitModuleSectionInfo, Module, MustNotAllocateDuringUnwind, UnwindRegsNative,
    Unwinder, UnwinderNative,
};

use crate::stacktrace::loader;

/// No larger than any system's pages.
const PAGE: u64 = 4096;

/// How far above the stack pointer a walk may read.
const MAX_STACK_BYTES: u64 = 8 << 20;

type Bytes = Cow<'static, [u8]>;
pub(super) type Cache = CacheNative<MustNotAllocateDuringUnwind>;

#[derive(Clone, PartialEq)]
struct Identity {
    addresses: Range<u64>,
    name: std::ffi::OsString,
    build_id: Option<Vec<u8>>,
}

/// The unwind tables of everything that was loaded at one moment.
#[derive(Default)]
pub(super) struct Tables {
    unwinder: UnwinderNative<Bytes, MustNotAllocateDuringUnwind>,
    modules: Vec<(Identity, Module<Bytes>)>,
}

impl Tables {
    /// The tables of what is loaded now. Those that `self` has are not copied again.
    pub(super) fn refreshed(&self) -> Self {
        let mut tables = Self::default();
        let mut is_executable = true;
        loader::each_library(|library| {
            let start = library.actual_load_addr().0 as u64;
            let identity = Identity {
                addresses: start..start.saturating_add(library.len() as u64),
                name: library.name().to_owned(),
                build_id: library.id().as_ref().map(SharedLibraryId::as_bytes).map(Vec::from),
            };
            let known = self.modules.iter().find(|(known, _)| *known == identity);
            let module = known.map(|(_, module)| module.clone()).unwrap_or_else(|| {
                let sections = sections(library, is_executable).unwrap_or_default();
                let addresses = identity.addresses.clone();
                Module::new(String::new(), addresses, start, sections)
            });
            is_executable = false;
            tables.unwinder.add_module(module.clone());
            tables.modules.push((identity, module));
        });
        tables.modules.sort_by_key(|(identity, _)| identity.addresses.start);
        tables
    }

    /// Writes the interrupted instruction's address, then return addresses, and says how many.
    /// Safe in a signal handler.
    pub(super) fn walk(
        &self,
        context: &libc::mcontext_t,
        cache: &mut Cache,
        out: &mut [usize],
    ) -> usize {
        let (instruction, registers) = registers(context);
        let mut stack = Stack::above(registers.sp());
        let mut read = |address| stack.read(address).ok_or(());
        let mut frames = self.unwinder.iter_frames(instruction, registers, cache, &mut read);
        let mut depth = 0;
        while let (Some(place), Ok(Some(frame))) = (out.get_mut(depth), frames.next()) {
            if frame.is_return_address() && !self.covers(frame.address()) {
                break;
            }
            *place = frame.address() as usize;
            depth += 1;
        }
        depth
    }

    fn covers(&self, address: u64) -> bool {
        let after = self.modules.partition_point(|(known, _)| known.addresses.start <= address);
        self.modules[..after].last().is_some_and(|(known, _)| known.addresses.contains(&address))
    }
}

/// Finds a library's tables in memory. Its addresses are stated as loaded, with no bias.
fn sections(
    library: &TargetSharedLibrary<'_>,
    is_executable: bool,
) -> Option<ExplicitModuleSectionInfo<Bytes>> {
    let extent = |segment: <TargetSharedLibrary<'_> as SharedLibrary>::Segment| {
        let stated = segment.stated_virtual_memory_address().0;
        let start = stated.wrapping_add(library.virtual_memory_bias().0) as u64;
        start..start + segment.len() as u64
    };
    let bytes = |range: &Range<u64>| {
        let start = std::ptr::with_exposed_provenance(range.start as usize);
        // SAFETY: the range is in a loaded segment, which stays loaded during the visit that called
        // us. Only the executable's, which is never unloaded, is kept beyond that.
        let bytes =
            unsafe { std::slice::from_raw_parts(start, (range.end - range.start) as usize) };
        if is_executable { Bytes::Borrowed(bytes) } else { Bytes::Owned(bytes.to_vec()) }
    };
    let loaded_around = |address: u64| {
        library.segments().filter(Segment::is_load).map(extent).find(|all| all.contains(&address))
    };

    let index = library.segments().find(|segment| segment.name() == "GNU_EH_FRAME").map(extent)?;
    loaded_around(index.start).filter(|segment| index.end <= segment.end)?;
    let index_bytes = bytes(&index);
    // Version 1, and the encoding that linkers use to point at `.eh_frame`: 4 bytes, relative.
    let &[1, 0x1b, _, _, a, b, c, d, ..] = &index_bytes[..] else { return None };
    let start = (index.start + 4).checked_add_signed(i32::from_ne_bytes([a, b, c, d]).into())?;
    // Nothing in memory says where the section ends, and entries are reached through the index.
    let frames = start..loaded_around(start)?.end;
    Some(ExplicitModuleSectionInfo {
        base_svma: library.actual_load_addr().0 as u64,
        eh_frame: Some(bytes(&frames)),
        eh_frame_svma: Some(frames),
        eh_frame_hdr: Some(index_bytes),
        eh_frame_hdr_svma: Some(index),
        ..Default::default()
    })
}

#[cfg(target_arch = "x86_64")]
fn registers(context: &libc::mcontext_t) -> (u64, UnwindRegsNative) {
    let [ip, sp, bp] = [libc::REG_RIP, libc::REG_RSP, libc::REG_RBP]
        .map(|name| context.gregs[name as usize] as u64);
    (ip, UnwindRegsNative::new(ip, sp, bp))
}

#[cfg(target_arch = "aarch64")]
fn registers(context: &libc::mcontext_t) -> (u64, UnwindRegsNative) {
    // Pointer authentication signs return addresses in the bits above a 48-bit address.
    let mask = framehop::aarch64::PtrAuthMask::from_max_known_address((1 << 48) - 1);
    let (fp, lr) = (context.regs[29], context.regs[30]);
    (context.pc, UnwindRegsNative::new_with_ptr_auth_mask(mask, lr, context.sp, fp))
}

/// The readable memory from a stack pointer up. This needs no knowledge of the thread, and a walk
/// that has gone wrong stops at the first gap.
struct Stack {
    pointer: u64,
    checked_to: u64,
}

impl Stack {
    fn above(pointer: u64) -> Self {
        Self { pointer, checked_to: pointer - pointer % PAGE }
    }

    fn read(&mut self, address: u64) -> Option<u64> {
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
