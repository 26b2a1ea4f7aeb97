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

use super::described::Described;
use super::stack::Stack;
use crate::stacktrace::loader;

type Bytes = Cow<'static, [u8]>;
pub(super) type Cache = CacheNative<MustNotAllocateDuringUnwind>;

#[derive(Clone, PartialEq)]
struct Identity {
    addresses: Range<u64>,
    name: std::ffi::OsString,
    build_id: Option<Vec<u8>>,
}

#[derive(Clone)]
struct Loaded {
    identity: Identity,
    module: Module<Bytes>,
    /// `None` if its tables cannot be read at all.
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
    described: Option<Described>,
}

/// The unwind tables of everything that was loaded at one moment.
#[derive(Default)]
pub(super) struct Tables {
    unwinder: UnwinderNative<Bytes, MustNotAllocateDuringUnwind>,
    modules: Vec<Loaded>,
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
            let known = self.modules.iter().find(|known| known.identity == identity);
            let loaded = known.cloned().unwrap_or_else(|| {
                let sections = sections(library, is_executable).unwrap_or_default();
                let described = described(&sections);
                let module =
                    Module::new(String::new(), identity.addresses.clone(), start, sections);
                Loaded { identity, module, described }
            });
            is_executable = false;
            tables.unwinder.add_module(loaded.module.clone());
            tables.modules.push(loaded);
        });
        tables.modules.sort_by_key(|loaded| loaded.identity.addresses.start);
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
        #[cfg(target_arch = "x86_64")]
        if self.is_described(instruction) == Some(false)
            && let [first, callers @ ..] = out
            && let Some(depth) = self.find_callers(registers, &mut stack, cache, callers)
        {
            *first = instruction as usize;
            return 1 + depth;
        }
        self.follow(instruction, registers, &mut stack, cache, out)
    }

    fn follow(
        &self,
        instruction: u64,
        registers: UnwindRegsNative,
        stack: &mut Stack,
        cache: &mut Cache,
        out: &mut [usize],
    ) -> usize {
        let mut read = |address| stack.read(address).ok_or(());
        let mut frames = self.unwinder.iter_frames(instruction, registers, cache, &mut read);
        let mut depth = 0;
        while let (Some(place), Ok(Some(frame))) = (out.get_mut(depth), frames.next()) {
            if frame.is_return_address() && self.holder(frame.address()).is_none() {
                break;
            }
            *place = frame.address() as usize;
            depth += 1;
        }
        depth
    }

    /// For code that has no tables: searches the stack for the word that returns into code that
    /// has them. Calls that are over have left such words too, but a walk from one of those soon
    /// fails, so the one that leads furthest up the stack wins.
    #[cfg(target_arch = "x86_64")]
    fn find_callers(
        &self,
        registers: UnwindRegsNative,
        stack: &mut Stack,
        cache: &mut Cache,
        out: &mut [usize],
    ) -> Option<usize> {
        // musl's `printf` needs about 8 KiB.
        const MAX_SEARCHED_BYTES: u64 = 16 * 1024;
        const MAX_STEPS: usize = 2048;
        // Below any Rust function lie at least two frames of the runtime's.
        const MIN_CALLERS: usize = 2;

        let (mut slot, mut steps, mut best, mut best_top) = (registers.sp(), 0, None, 0);
        let end = slot.checked_add(MAX_SEARCHED_BYTES)?;
        'search: while let Some(word) = (slot < end).then(|| stack.read(slot)).flatten() {
            let (call, above) = (word.wrapping_sub(1), slot + 8);
            slot = above;
            if self.is_described(call) != Some(true) {
                continue;
            }
            // The caller's frame pointer is in its register, or among the six that a callee saves.
            let saved = [2, 3, 4, 5, 6, 7].map(|words| stack.read(above.wrapping_sub(8 * words)));
            let is_on_stack = |it: &u64| it.wrapping_sub(above) < super::stack::MAX_STACK_BYTES;
            let saved = saved.into_iter().flatten().filter(is_on_stack);
            for frame_pointer in std::iter::once(registers.bp()).chain(saved) {
                let start = UnwindRegsNative::new(call, above, frame_pointer);
                let (callers, top) = self.reach(start, out.len(), stack, cache);
                if top > best_top && callers >= MIN_CALLERS {
                    (best, best_top) = (Some(start), top);
                }
                steps += 1 + callers;
                if callers == out.len() || steps > MAX_STEPS {
                    break 'search;
                }
            }
        }
        let start = best?;
        let depth = self.follow(start.ip(), start, stack, cache, out);
        *out.first_mut()? += 1;
        Some(depth)
    }

    /// How many callers with tables a walk finds, and the stack pointer of the last.
    #[cfg(target_arch = "x86_64")]
    fn reach(
        &self,
        mut registers: UnwindRegsNative,
        max_callers: usize,
        stack: &mut Stack,
        cache: &mut Cache,
    ) -> (usize, u64) {
        let mut read = |address| stack.read(address).ok_or(());
        let (mut call, mut callers, mut top) = (registers.ip(), 0, registers.sp());
        while callers < max_callers {
            let frame = framehop::FrameAddress::from_instruction_pointer(call);
            let next = self.unwinder.unwind_frame(frame, &mut registers, cache, &mut read);
            call = next.ok().flatten().unwrap_or(0).wrapping_sub(1);
            if self.is_described(call) != Some(true) {
                break;
            }
            (callers, top) = (callers + 1, registers.sp());
        }
        (callers, top)
    }

    /// `None` outside any binary, and in one whose tables cannot be read.
    #[cfg(target_arch = "x86_64")]
    fn is_described(&self, address: u64) -> Option<bool> {
        Some(self.holder(address)?.described.as_ref()?.contains(address))
    }

    fn holder(&self, address: u64) -> Option<&Loaded> {
        let after = self.modules.partition_point(|it| it.identity.addresses.start <= address);
        self.modules[..after].last().filter(|it| it.identity.addresses.contains(&address))
    }
}

fn described(sections: &ExplicitModuleSectionInfo<Bytes>) -> Option<Described> {
    let index = (sections.eh_frame_hdr_svma.as_ref()?.start, sections.eh_frame_hdr.as_deref()?);
    Described::read(index, (sections.eh_frame_svma.as_ref()?.start, sections.eh_frame.as_deref()?))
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
