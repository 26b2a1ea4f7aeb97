//! Says which code has unwind tables. musl and hand-written assembly have none.

use std::ops::Range;

/// Linkers leave less than this between two functions, to align the second.
const PADDING: u64 = 16;

/// The stretches of one binary's code that its tables describe, in order.
#[derive(Clone)]
pub(super) struct Described(Vec<Range<u64>>);

impl Described {
    /// Reads `.eh_frame_hdr` and `.eh_frame`, each given with its address. `None` unless they have
    /// the usual encoding, in which offsets and lengths take four bytes.
    pub(super) fn read(index: (u64, &[u8]), frames: (u64, &[u8])) -> Option<Self> {
        let &[_, _, 0x03, 0x3b, ..] = index.1 else { return None };
        let address = |at| index.0.checked_add_signed(number(index.1, at)?.into());
        let mut stretches: Vec<Range<u64>> = Vec::new();
        // Each row has a function's start and the address of its entry, which has its length.
        for row in (12..).step_by(8).take(number(index.1, 8)?.try_into().ok()?) {
            let (start, entry) = (address(row)?, address(row + 4)?.checked_sub(frames.0)?);
            let length = number(frames.1, usize::try_from(entry).ok()? + 12)?;
            let end = start.checked_add(length.try_into().ok()?)?;
            match stretches.last_mut() {
                Some(last) if start < last.end + PADDING => last.end = last.end.max(end),
                _ => stretches.push(start..end),
            }
        }
        Some(Self(stretches))
    }

    /// Safe in a signal handler.
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
    pub(super) fn contains(&self, address: u64) -> bool {
        let after = self.0.partition_point(|stretch| stretch.start <= address);
        self.0[..after].last().is_some_and(|stretch| stretch.contains(&address))
    }
}

fn number(bytes: &[u8], at: usize) -> Option<i32> {
    Some(i32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}
