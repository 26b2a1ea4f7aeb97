//! What one process knows of a project's folder in the spool.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use super::writer::Writer;
use crate::transport::job::Priority;
use crate::transport::outcomes::OutcomeCounts;
use crate::transport::spool_name::SpoolFileName;

/// What a file costs on a common file system. Counting so also bounds the number of files.
pub(super) fn size_on_disk(length: u64) -> u64 {
    length.max(1).div_ceil(4096).saturating_mul(4096)
}

#[derive(Default)]
pub(super) struct Index {
    /// Files to send, with their sizes: by priority, then oldest first.
    waiting: [VecDeque<(SpoolFileName, u64)>; 2],
    /// The sizes of files that this process has in memory too, or is done with and cannot remove.
    held: HashMap<String, u64>,
    waiting_bytes: [u64; 2],
    held_bytes: u64,
    /// The bytes of files that other running processes are sending from memory.
    pub(super) others_bytes: u64,
    /// How often each file has failed to be sent although the server was answering.
    pub(super) failures: HashMap<String, u32>,
    /// While requests fail, this flips with each file, so that both priorities are tried.
    pub(super) probes_with_bulk: bool,
    /// It exists from the first write until no file is held.
    pub(super) writer: Option<Writer>,
    pub(super) scanned: Option<Instant>,
    pub(super) written_since_scan: u64,
}

impl Index {
    pub(super) fn bytes(&self) -> u64 {
        self.held_bytes + self.others_bytes + self.waiting_bytes.iter().sum::<u64>()
    }

    /// The bytes that a new file of this priority cannot push out.
    pub(super) fn bytes_safe_from(&self, priority: Priority) -> u64 {
        let urgent = self.waiting_bytes[Priority::Urgent as usize];
        self.held_bytes + self.others_bytes + if priority == Priority::Bulk { urgent } else { 0 }
    }

    pub(super) fn push(&mut self, name: SpoolFileName, size: u64, outcomes: &OutcomeCounts) {
        let priority = Priority::of(&name.quantities) as usize;
        outcomes.spooled.add(&name.quantities);
        self.waiting_bytes[priority] += size;
        self.waiting[priority].push_back((name, size));
    }

    /// The oldest waiting file of the first priority that has one.
    pub(super) fn pop(
        &mut self,
        order: [Priority; 2],
        outcomes: &OutcomeCounts,
    ) -> Option<(SpoolFileName, u64)> {
        order.into_iter().find_map(|priority| {
            let (name, size) = self.waiting[priority as usize].pop_front()?;
            self.waiting_bytes[priority as usize] -= size;
            outcomes.spooled.subtract(&name.quantities);
            Some((name, size))
        })
    }

    pub(super) fn hold(&mut self, name: &SpoolFileName, size: u64) {
        self.held_bytes += size;
        self.held.insert(name.text.clone(), size);
    }

    pub(super) fn is_held(&self, name: &SpoolFileName) -> bool {
        self.held.contains_key(&name.text)
    }

    /// Returns the file's size.
    pub(super) fn release(&mut self, name: &SpoolFileName) -> u64 {
        let size = self.held.remove(&name.text).unwrap_or_default();
        self.held_bytes -= size;
        self.retire_idle_writer();
        size
    }

    pub(super) fn retire_idle_writer(&mut self) {
        if self.held.is_empty() {
            self.writer = None;
        }
    }
}
