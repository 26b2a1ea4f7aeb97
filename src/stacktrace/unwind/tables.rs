//! Reads rules from the `.eh_frame` tables of the code that cannot be unloaded.
//!
//! After `dlclose`, other code may come to lie at the same address, and only the loader could tell,
//! under its lock. So a library that `dlopen` loaded has no rules here, unless we are part of it.
#![allow(unsafe_code)]

use std::ops::Range;

use findshlibs::{Segment, SharedLibrary, TargetSharedLibrary};
use gimli::{
    BaseAddresses, EhFrame, EhFrameHdr, EndianSlice, NativeEndian, ParsedEhFrameHdr, Register,
    RegisterRule, UnwindContext, UnwindContextStorage, UnwindSection, UnwindTableRow, X86_64,
};

use super::rule::{Rule, WORD};
use crate::stacktrace::loader;

type Bytes = EndianSlice<'static, NativeEndian>;

pub(super) struct Tables(Vec<Table>);

/// The unwinding information of the executable or of one library.
struct Table {
    addresses: Range<usize>,
    bases: BaseAddresses,
    index: ParsedEhFrameHdr<Bytes>,
    frames: EhFrame<Bytes>,
}

/// Room for the registers that an ordinary function saves. gimli's default allocates 24 KiB.
struct SmallStorage;

impl UnwindContextStorage<usize> for SmallStorage {
    type Rules = [(Register, RegisterRule<usize>); 8];
    type Stack = [UnwindTableRow<usize, Self>; 3];
}

impl Tables {
    /// Finds the tables of what was loaded when the program started, and of our own code. This
    /// takes the loader's lock.
    pub(super) fn find() -> Self {
        // SAFETY: `getauxval` only reads what the kernel gave the process.
        let [executable, linker] =
            [libc::AT_PHDR, libc::AT_BASE].map(|key| unsafe { libc::getauxval(key) } as usize);
        let c_library = (libc::getauxval as *const ()).addr();
        let own = (Self::find as *const ()).addr();

        let (mut tables, mut candidates, mut has_executable) = (Vec::new(), Vec::new(), false);
        loader::each_library(|library| {
            let holds = |address| loaded_around(library, address).is_some();
            // The list of a namespace that `dlmopen` made lacks the executable.
            has_executable |= holds(executable);
            // `dlopen` adds to the end of the list, so all before these came with the program too.
            let came_with_program =
                has_executable && [executable, linker, c_library].into_iter().any(holds);
            // SAFETY: the table is dropped unread unless its library stays for as long as we do.
            let table = unsafe { Table::of(library) };
            if came_with_program {
                tables.append(&mut candidates);
            }
            if came_with_program || holds(own) { &mut tables } else { &mut candidates }
                .extend(table);
        });
        Self(tables)
    }

    /// The rule of the frame whose call returns to `address`.
    #[cold]
    #[inline(never)]
    pub(super) fn rule_at(&self, address: usize) -> Rule {
        // A call that never returns may be the last instruction of its function.
        let call = address.wrapping_sub(1);
        let table = self.0.iter().find(|table| table.addresses.contains(&call));
        table.and_then(|table| table.rule_at(call as u64)).unwrap_or(Rule::UNSUPPORTED)
    }
}

impl Table {
    /// # Safety
    ///
    /// No rule may be read from the table once `library` has been unloaded.
    unsafe fn of(library: &TargetSharedLibrary<'_>) -> Option<Self> {
        // Nothing in memory says where `.eh_frame` ends, and entries are reached through the index.
        let rest_of_segment = |start: usize| {
            let length = loaded_around(library, start)?.end - start;
            // SAFETY: this lies in a segment that holds unwinding tables, which is readable. It is
            // loaded now, and the caller answers for later.
            Some(unsafe {
                std::slice::from_raw_parts(std::ptr::with_exposed_provenance(start), length)
            })
        };
        let index = library.segments().find(|segment| segment.name() == "GNU_EH_FRAME")?;
        let index = extent(library, &index).start;
        let bases = BaseAddresses::default().set_eh_frame_hdr(index as u64);
        let index = EhFrameHdr::new(rest_of_segment(index)?, NativeEndian);
        let index = index.parse(&bases, WORD as u8).ok()?;
        let frames = index.eh_frame_ptr().direct().ok()?;
        let start = loaded(library).map(|segment| segment.start).min()?;
        Some(Self {
            addresses: start..loaded(library).map(|segment| segment.end).max()?,
            bases: bases.set_eh_frame(frames),
            index,
            frames: EhFrame::new(rest_of_segment(frames as usize)?, NativeEndian),
        })
    }

    fn rule_at(&self, call: u64) -> Option<Rule> {
        let Self { bases, index, frames, .. } = self;
        let entry = index.table()?.fde_for_address(frames, bases, call, EhFrame::cie_from_offset);
        let entry = entry.as_ref().ok()?;
        if entry.is_signal_trampoline() || entry.cie().return_address_register() != X86_64::RA {
            return None;
        }
        let mut context = UnwindContext::<usize, SmallStorage>::new_in();
        Rule::of(entry.unwind_info_for_address(frames, bases, &mut context, call).ok()?)
    }
}

fn extent<'a>(
    library: &TargetSharedLibrary<'a>,
    segment: &<TargetSharedLibrary<'a> as SharedLibrary>::Segment,
) -> Range<usize> {
    let stated = segment.stated_virtual_memory_address().0;
    let start = stated.wrapping_add(library.virtual_memory_bias().0);
    start..start.saturating_add(segment.len())
}

fn loaded(library: &TargetSharedLibrary<'_>) -> impl Iterator<Item = Range<usize>> {
    library.segments().filter(Segment::is_load).map(|segment| extent(library, &segment))
}

fn loaded_around(library: &TargetSharedLibrary<'_>, address: usize) -> Option<Range<usize>> {
    loaded(library).find(|segment| segment.contains(&address))
}
