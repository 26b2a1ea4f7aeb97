//! How to get from a frame to its caller's, on x86-64.

use gimli::{CfaRule, RegisterRule, UnwindContextStorage, UnwindTableRow, X86_64};

pub(super) const WORD: usize = size_of::<usize>();

const KIND_BITS: u32 = 2;
const SAVED_BITS: u32 = 6;
/// This is enough for a frame of almost 8 MiB.
const OFFSET_BITS: u32 = 20;

/// The size of a packed rule.
pub(super) const BITS: u32 = KIND_BITS + SAVED_BITS + OFFSET_BITS;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// Only the system's unwinder knows the way on.
    Unsupported,
    /// The frame has no caller. Its end is found from the stack pointer.
    Outermost,
    FromStackPointer,
    FromFramePointer,
}

/// A frame ends at an offset from a register, and its last word is the return address. That end is
/// the caller's stack pointer, which DWARF calls the CFA.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Rule {
    pub(super) kind: Kind,
    /// The words from the register to the frame's end.
    pub(super) offset: usize,
    /// The words from the caller's saved frame pointer to the frame's end, or 0 if it is unchanged.
    pub(super) saved_frame_pointer: usize,
}

impl Rule {
    pub(super) const UNSUPPORTED: Self =
        Self { kind: Kind::Unsupported, offset: 0, saved_frame_pointer: 0 };

    /// The rule that says the same as `row`, if there is one.
    pub(super) fn of(
        row: &UnwindTableRow<usize, impl UnwindContextStorage<usize>>,
    ) -> Option<Self> {
        let &CfaRule::RegisterAndOffset { register, offset } = row.cfa() else { return None };
        // Code that switches stacks may keep its caller's stack pointer somewhere else.
        if row.register(X86_64::RSP).is_some() {
            return None;
        }
        let kind = match (register, row.register(X86_64::RA)?) {
            (X86_64::RSP, RegisterRule::Undefined) => Kind::Outermost,
            (X86_64::RSP, RegisterRule::Offset(-8)) => Kind::FromStackPointer,
            (X86_64::RBP, RegisterRule::Offset(-8)) => Kind::FromFramePointer,
            _ => return None,
        };
        let saved_frame_pointer = match row.register(X86_64::RBP) {
            None | Some(RegisterRule::SameValue) => 0,
            Some(RegisterRule::Offset(offset)) => words(offset.checked_neg()?, SAVED_BITS)?,
            Some(_) => return None,
        };
        Some(Self { kind, offset: words(offset, OFFSET_BITS)?, saved_frame_pointer })
    }

    /// Zero stands for [`Self::UNSUPPORTED`].
    pub(super) fn pack(self) -> usize {
        (self.offset << SAVED_BITS | self.saved_frame_pointer) << KIND_BITS | self.kind as usize
    }

    /// Reads the lowest [`BITS`] of `packed`.
    #[inline]
    pub(super) fn unpack(packed: usize) -> Self {
        const KINDS: [Kind; 1 << KIND_BITS] =
            [Kind::Unsupported, Kind::Outermost, Kind::FromStackPointer, Kind::FromFramePointer];
        Self {
            kind: KINDS[packed % (1 << KIND_BITS)],
            saved_frame_pointer: (packed >> KIND_BITS) % (1 << SAVED_BITS),
            offset: (packed >> (KIND_BITS + SAVED_BITS)) % (1 << OFFSET_BITS),
        }
    }
}

/// `bytes` as a whole, positive number of words that fits in `bits`.
fn words(bytes: i64, bits: u32) -> Option<usize> {
    let bytes = usize::try_from(bytes).ok().filter(|bytes| bytes.is_multiple_of(WORD))?;
    Some(bytes / WORD).filter(|words| (1..1 << bits).contains(words))
}
