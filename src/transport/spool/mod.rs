//! Keeps a project's envelopes on disk, one to a file, until the server has answered for them.
//!
//! The encoder saves envelopes here, and the sender removes them or takes files to send. While a
//! process has an envelope in memory too, the file is its own. After that, or once the process has
//! died, any process may lock the file and send it.
//!
//! A logging call never comes here. The index has a lock of its own, which is held over disk I/O,
//! so the caller must not hold the queue's lock.
//!
//! Start with `Spool` below. `index.rs` is what this process knows of the folder, `format.rs` is a
//! file's contents, `writer.rs` marks our files as in use, and `files.rs` has the system calls.

pub(super) mod files;
pub(super) mod format;
mod index;
mod writer;

use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use self::files::{LockedFile, UNFINISHED};
use self::format::MAX_ENVELOPE_BYTES;
use self::index::{Index, size_on_disk};
use self::writer::Writer;
use super::compressed::{CompressedEnvelope, EnvelopeCompressor, SpoolStatus};
use super::job::Priority::{self, Bulk, Urgent};
use super::outcomes::OutcomeCounts;
use super::queue::LONGEST_WAIT;
use super::spool_name::SpoolFileName;
use crate::config::DeliverySettings;
use crate::config::dsn::Dsn;
use crate::protocol::outcome::{Quantities, Reason};
use crate::protocol::time::Timestamp;
use crate::sys::Guard;
use crate::sys::descriptors::is_out_of_descriptors;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::fork::PerProcess;
use crate::sys::{lock, stable_hash};

/// A busy project looks this often for what other processes have left.
const SCAN_INTERVAL: Duration = Duration::from_secs(60);
/// It also looks after writing this share of the bound, which limits how far several overshoot it.
const SCANS_PER_FILLING: u64 = 16;
/// An unfinished file of this age has lost its writer.
const ABANDONED_AFTER: Duration = Duration::from_secs(10 * 60);
/// A forked child can keep its dead parent's lock alive, so a lock protects no file for longer.
const OWNED_FOR: Duration = LONGEST_WAIT.saturating_mul(2);
/// A file that never gets through, such as one too large for a proxy, would hold up all others.
const MAX_FAILURES: u32 = 5;

pub(super) struct Spool {
    folder: PathBuf,
    project: String,
    max_bytes: u64,
    max_age: Duration,

    index: PerProcess<Mutex<Index>>,
    has_evicted: AtomicBool,
    unusable: WarnOnce,
}

impl Spool {
    /// Returns `None` if the spool is off. It does not touch the disk.
    pub(super) fn new(dsn: &Dsn, settings: &DeliverySettings) -> Option<Self> {
        let root = settings.spool_dir.as_ref()?;
        // The key is left out, so that what was spooled outlives a change of key.
        let project = dsn.to_string();
        let folder =
            root.join(format!("{}-{:016x}", dsn.project_id, stable_hash(project.as_bytes())));
        Some(Self {
            // A daemon changes its directory after it starts.
            folder: std::path::absolute(&folder).unwrap_or(folder),
            project,
            max_bytes: settings.spool_max_bytes as u64,
            max_age: settings.spool_max_age,

            index: PerProcess::default(),
            has_evicted: AtomicBool::new(false),
            unusable: WarnOnce::new(),
        })
    }

    /// Gives the envelope a file, which is not sent from disk until [`Self::release`]. Returns false
    /// if the envelope is in memory alone.
    pub(super) fn save(&self, envelope: &CompressedEnvelope, outcomes: &OutcomeCounts) -> bool {
        let mut spool_status = lock(&envelope.spool_status);
        if let SpoolStatus::Unsaved = *spool_status {
            let Ok(Some(name)) = self.write(envelope, outcomes).inspect_err(|e| self.warn(e))
            else {
                return false;
            };
            *spool_status = SpoolStatus::Saved(name);
        }
        true
    }

    /// Returns `None` if there is no room.
    fn write(
        &self,
        envelope: &CompressedEnvelope,
        outcomes: &OutcomeCounts,
    ) -> io::Result<Option<SpoolFileName>> {
        let quantities = envelope.quantities();
        let bytes = format::write(&self.project, envelope);
        let size = size_on_disk(bytes.len() as u64);
        let mut index = self.current_index(outcomes)?;
        if index.bytes_safe_from(Priority::of(&quantities)) + size > self.max_bytes {
            return Ok(None);
        }
        self.evict_down_to(self.max_bytes - size, &mut index, outcomes);
        let name = self.write_file(&bytes, &quantities, &mut index).or_else(|error| {
            if error.kind() != ErrorKind::NotFound {
                return Err(error);
            }
            // The folder is gone, as happens when something cleans temporary folders.
            index.writer = None;
            files::make_private_folder(&self.folder)?;
            self.write_file(&bytes, &quantities, &mut index)
        });
        let name = name.inspect_err(|_| index.retire_idle_writer())?;
        index.hold(&name, size);
        index.written_since_scan += size;
        Ok(Some(name))
    }

    fn write_file(
        &self,
        bytes: &[u8],
        quantities: &Quantities,
        index: &mut Index,
    ) -> io::Result<SpoolFileName> {
        let writer = match &mut index.writer {
            Some(writer) => writer,
            none => none.insert(Writer::register(&self.folder)?),
        };
        let name = SpoolFileName::new(&writer.id, quantities.clone());
        files::write_new(&self.folder, &name.text, bytes).map(|()| name)
    }

    fn evict_down_to(&self, bytes: u64, index: &mut Index, outcomes: &OutcomeCounts) {
        while index.bytes() > bytes
            && let Some((name, _)) = index.pop([Bulk, Urgent], outcomes)
        {
            self.discard(&name, outcomes);
            self.has_evicted.store(true, Relaxed);
        }
    }

    /// Whether a file was pushed out since the last call.
    pub(super) fn take_evicted(&self) -> bool {
        self.has_evicted.swap(false, Relaxed)
    }

    /// Leaves a saved envelope to be sent from its file.
    pub(super) fn release(&self, envelope: &CompressedEnvelope, outcomes: &OutcomeCounts) {
        if let Some(name) = detach(envelope) {
            let mut index = lock(self.index.get());
            let size = index.release(&name);
            index.push(name, size, outcomes);
        }
    }

    /// Notes a failure that may be this envelope's own, and says whether to try it again.
    pub(super) fn may_retry(&self, envelope: &CompressedEnvelope) -> bool {
        let SpoolStatus::Saved(name) = &*lock(&envelope.spool_status) else { return true };
        let failures = &mut lock(self.index.get()).failures;
        failures.retain(|file, _| self.folder.join(file).exists());
        let count = failures.entry(name.text.clone()).or_default();
        *count += 1;
        *count < MAX_FAILURES
    }

    /// Removes the file of an envelope whose fate is decided.
    pub(super) fn remove(&self, envelope: &CompressedEnvelope) {
        let Some(name) = detach(envelope) else { return };
        match fs::remove_file(self.folder.join(&name.text)) {
            // It stays held, so that this run does not send it again.
            Err(error) if error.kind() != ErrorKind::NotFound => self.warn(&error),
            _ => _ = lock(self.index.get()).release(&name),
        }
    }

    /// Locks and reads the next file to send. The caller must release or remove the envelope.
    /// While requests fail the priorities take turns, as the last error may be what fails.
    ///
    /// An error means that the process is out of file descriptors, and should try again soon.
    pub(super) fn take_next(
        &self,
        is_failing: bool,
        compressor: &mut EnvelopeCompressor,
        outcomes: &OutcomeCounts,
    ) -> io::Result<Option<(CompressedEnvelope, LockedFile)>> {
        loop {
            let mut index = match self.current_index(outcomes) {
                Ok(index) => index,
                Err(error) if is_out_of_descriptors(&error) => return Err(error),
                Err(error) => {
                    self.warn(&error);
                    return Ok(None);
                }
            };
            index.probes_with_bulk = is_failing && !index.probes_with_bulk;
            let order = if index.probes_with_bulk { [Bulk, Urgent] } else { [Urgent, Bulk] };
            let Some((name, size)) = index.pop(order, outcomes) else { return Ok(None) };
            let file = match LockedFile::open(&self.folder.join(&name.text)) {
                Ok(file) => file,
                Err(error) if is_out_of_descriptors(&error) => {
                    index.push(name, size, outcomes);
                    return Err(error);
                }
                // The file is another process's, or is found again by a later scan.
                Err(_) => continue,
            };
            index.hold(&name, size);
            drop(index);
            if age(&name) <= self.max_age
                && let Some(envelope) = format::read(&self.project, &file.0, compressor)
            {
                *lock(&envelope.spool_status) = SpoolStatus::Saved(name);
                return Ok(Some((envelope, file)));
            }
            self.discard(&name, outcomes);
            lock(self.index.get()).release(&name);
        }
    }

    fn current_index(&self, outcomes: &OutcomeCounts) -> io::Result<Guard<'_, Index>> {
        let mut index = lock(self.index.get());
        if index.scanned.is_none_or(|scanned| scanned.elapsed() > SCAN_INTERVAL)
            || index.written_since_scan > self.max_bytes / SCANS_PER_FILLING
        {
            self.scan(&mut index, outcomes)?;
        }
        Ok(index)
    }

    /// Files with other names, such as those of a later version, are left alone.
    fn scan(&self, index: &mut Index, outcomes: &OutcomeCounts) -> io::Result<()> {
        files::make_private_folder(&self.folder)?;
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.folder)?.flatten() {
            let Ok(text) = entry.file_name().into_string() else { continue };
            let Some(name) = SpoolFileName::parse(text.trim_end_matches(UNFINISHED)) else {
                continue;
            };
            if index.is_held(&name) {
                continue;
            }
            let Some(file) = entry.metadata().ok().filter(fs::Metadata::is_file) else { continue };
            if name.text != text {
                if age(&name) > ABANDONED_AFTER {
                    self.discard(&SpoolFileName { text, ..name }, outcomes);
                }
            } else if age(&name) > self.max_age || file.len() > MAX_ENVELOPE_BYTES {
                self.discard(&name, outcomes);
            } else {
                found.push((name, size_on_disk(file.len())));
            }
        }
        // This comes after the listing, so that the writer of no listed file is missed.
        let writers = Writer::others_alive(&self.folder, index.writer.as_ref())?;
        found.sort_by_key(|(name, _)| name.written);
        while index.pop([Urgent, Bulk], outcomes).is_some() {}
        index.others_bytes = 0;
        for (name, size) in found {
            if age(&name) < OWNED_FOR && writers.iter().any(|writer| name.is_by(writer)) {
                index.others_bytes += size;
            } else {
                index.push(name, size, outcomes);
            }
        }
        self.evict_down_to(self.max_bytes, index, outcomes);
        (index.scanned, index.written_since_scan) = (Some(Instant::now()), 0);
        Ok(())
    }

    /// Of several processes, the one that removes a file counts it.
    fn discard(&self, name: &SpoolFileName, outcomes: &OutcomeCounts) {
        if fs::remove_file(self.folder.join(&name.text)).is_ok() {
            outcomes.discard(Reason::CacheOverflow, &name.quantities);
        }
    }

    fn warn(&self, error: &io::Error) {
        self.unusable.warn(format_args!(
            "cannot use the spool folder {} ({error}); sending goes on from memory. Free some \
             space there, or set `spool_dir` to a folder that this user can write",
            self.folder.display()
        ));
    }
}

fn age(name: &SpoolFileName) -> Duration {
    Timestamp::now().since(name.written)
}

fn detach(envelope: &CompressedEnvelope) -> Option<SpoolFileName> {
    match std::mem::replace(&mut *lock(&envelope.spool_status), SpoolStatus::Finished) {
        SpoolStatus::Saved(name) => Some(name),
        _ => None,
    }
}
