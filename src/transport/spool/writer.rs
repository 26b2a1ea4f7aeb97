//! Tells other processes to leave alone the files whose envelopes are still in our memory.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use super::files::{LockedFile, UNFINISHED, create_private};
use crate::sys::descriptors::is_out_of_descriptors;
use crate::sys::random;

const LOCK_EXTENSION: &str = ".lock";

/// A locked file named for the id that this process puts in its files' names.
pub(super) struct Writer {
    pub(super) id: String,
    path: PathBuf,
    _lock: LockedFile,
}

impl Writer {
    pub(super) fn register(folder: &Path) -> io::Result<Self> {
        let id = format!("{:08x}", random::u64() as u32);
        let path = folder.join(format!("{id}{LOCK_EXTENSION}"));
        // Under its real name it must never be seen unlocked.
        let unfinished = folder.join(format!("{id}{LOCK_EXTENSION}{UNFINISHED}"));
        create_private(&unfinished)?;
        let locked = LockedFile::open(&unfinished);
        let renamed = locked.and_then(|lock| fs::rename(&unfinished, &path).map(|()| lock));
        let lock = renamed.inspect_err(|_| _ = fs::remove_file(&unfinished))?;
        Ok(Self { id, path, _lock: lock })
    }

    /// The ids of the other writers that are running. It removes the lock files of dead ones.
    pub(super) fn others_alive(folder: &Path, ours: Option<&Self>) -> io::Result<Vec<String>> {
        let mut alive = Vec::new();
        for entry in fs::read_dir(folder)?.flatten() {
            let name = entry.file_name();
            if let Some(id) = name.to_str().and_then(|name| name.strip_suffix(LOCK_EXTENSION))
                && id.len() == 8
                && ours.is_none_or(|ours| ours.id != id)
                && entry.file_type().is_ok_and(|kind| kind.is_file())
            {
                match LockedFile::open(&entry.path()) {
                    Ok(_lock) => _ = fs::remove_file(entry.path()),
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                        alive.push(id.to_owned())
                    }
                    Err(error) if is_out_of_descriptors(&error) => return Err(error),
                    Err(_) => {}
                }
            }
        }
        Ok(alive)
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
