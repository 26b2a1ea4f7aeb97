//! Carries samples from signal handlers to a thread, in memory allocated beforehand.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::claim::Claimable;
use crate::protocol::Timestamp;

/// A deeper stack loses its outermost frames.
const MAX_DEPTH: usize = 256;

/// How many cells a handler tries, as the reader may hold the first.
const ATTEMPTS: usize = 3;

/// All of a sample but its stack.
#[derive(Clone, Copy, Default)]
pub(super) struct Moment {
    pub(super) time: Timestamp,
    pub(super) thread_id: u32,
    pub(super) tag: u64,
    /// Periods that ended with no signal of their own, as inside one long system call.
    pub(super) missed: u32,
}

struct Cell {
    moment: Moment,
    /// 0 while the cell is free.
    depth: usize,
    addresses: [usize; MAX_DEPTH],
}

pub(super) struct Ring {
    cells: Box<[Claimable<Cell>]>,
    next: AtomicUsize,
    filled: AtomicUsize,
}

impl Ring {
    pub(super) fn new(capacity: usize) -> Self {
        let free = |_| Cell { moment: Moment::default(), depth: 0, addresses: [0; MAX_DEPTH] };
        let cells = (0..capacity).map(free).map(Claimable::new).collect();
        Self { cells, next: AtomicUsize::new(0), filled: AtomicUsize::new(0) }
    }

    /// Lets `unwind` fill a free cell and say how many addresses it wrote. Returns whether a sample
    /// was stored. Safe in a signal handler.
    pub(super) fn push(
        &self,
        moment: Moment,
        mut unwind: impl FnMut(&mut [usize]) -> usize,
    ) -> bool {
        (0..ATTEMPTS).any(|_| {
            let index = self.next.fetch_add(1, Ordering::Relaxed) % self.cells.len();
            let fill = |cell: &mut Cell| {
                if cell.depth != 0 {
                    return false;
                }
                cell.moment = moment;
                cell.depth = unwind(&mut cell.addresses);
                self.filled.fetch_add(usize::from(cell.depth != 0), Ordering::Relaxed);
                cell.depth != 0
            };
            self.cells[index].try_with(fill) == Some(true)
        })
    }

    /// Takes every finished sample, in no particular order.
    pub(super) fn drain(&self) -> Vec<(Moment, Arc<[usize]>)> {
        let mut taken = Vec::new();
        let (newer, older) =
            self.cells.split_at(self.next.load(Ordering::Relaxed) % self.cells.len());
        // Newest first, so that the search ends soon.
        for cell in older.iter().chain(newer).rev() {
            if self.filled.load(Ordering::Relaxed) == 0 {
                break;
            }
            cell.try_with(|cell| {
                let depth = std::mem::take(&mut cell.depth);
                if depth != 0 {
                    self.filled.fetch_sub(1, Ordering::Relaxed);
                    taken.push((cell.moment, cell.addresses[..depth].into()));
                }
            });
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_ring_refuses_samples_until_it_is_drained() {
        let ring = Ring::new(4);
        let push = |address| {
            ring.push(Moment::default(), |addresses| {
                addresses[0] = address;
                1
            })
        };
        for _ in 0..3 {
            assert_eq!([1, 2, 3, 4, 5].map(push), [true, true, true, true, false]);
            let mut kept: Vec<_> = ring.drain().iter().map(|(_, stack)| stack[0]).collect();
            kept.sort_unstable();
            assert_eq!(kept, [1, 2, 3, 4]);
        }
    }
}
