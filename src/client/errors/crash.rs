//! What the event of a crash has beyond that of any error.

use std::path::PathBuf;
use std::sync::Arc;

use crate::protocol::Image;
use crate::transport::LockedFile;

#[derive(Default)]
pub(crate) struct CrashDetails {
    /// It is kept until the event has been encoded or dropped.
    pub(crate) _record: Option<CrashRecord>,
    /// The release that crashed, if it was an earlier run.
    pub(crate) release: Option<String>,
    /// What the stack's addresses point into, if they are not this process's.
    pub(crate) images: Option<Vec<Arc<Image>>>,
}

/// The file that a crash left. Dropping this removes it.
pub(crate) struct CrashRecord {
    pub(crate) path: PathBuf,
    pub(crate) _lock: Option<LockedFile>,
}

impl Drop for CrashRecord {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}
