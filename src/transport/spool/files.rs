//! The spool's needs that differ by system: private files, and locks that die with their process.
#![allow(unsafe_code)]

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::path::Path;

/// Marks a file that is still being written.
pub(super) const UNFINISHED: &str = ".part";

pub(super) fn create_private(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true).create_new(true).open(path)
}

/// Others see the whole file or none of it.
pub(super) fn write_new(folder: &Path, name: &str, bytes: &[u8]) -> io::Result<()> {
    let unfinished = folder.join(format!("{name}{UNFINISHED}"));
    let written = create_private(&unfinished)?.write_all(bytes);
    written.and_then(|()| fs::rename(&unfinished, folder.join(name))).inspect_err(|_| {
        let _ = fs::remove_file(&unfinished);
    })
}

/// Creates the folder if need be, and makes sure that no other user can read or add files.
#[cfg(unix)]
pub(crate) fn make_private_folder(folder: &Path) -> io::Result<()> {
    use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};

    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    let found = fs::symlink_metadata(folder)?;
    // SAFETY: `geteuid` takes no argument and cannot fail.
    if !found.is_dir() || found.uid() != unsafe { libc::geteuid() } {
        return Err(io::Error::other("it is a link, or belongs to another user"));
    }
    if found.mode() & 0o077 != 0 {
        fs::set_permissions(folder, fs::Permissions::from_mode(found.mode() & 0o700))?;
    }
    Ok(())
}

#[cfg(not(unix))]
pub(crate) fn make_private_folder(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)
}

/// An open file that nobody else, in any process, can have at the same time.
pub(crate) struct LockedFile(pub(crate) File);

impl LockedFile {
    /// Fails with `WouldBlock` if another has the file, and `NotFound` if it is done with it.
    #[cfg(unix)]
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        // Over NFS, only a file that is open for writing can be locked.
        let writable = OpenOptions::new().read(true).write(true).open(path);
        let file = Self(writable.or_else(|_| File::open(path))?);
        match file.flock(libc::LOCK_EX | libc::LOCK_NB) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(error),
            // Without locks a file may be sent twice, which is better than never. With them, the
            // last holder may have removed it between our `open` and `flock`.
            _ => fs::symlink_metadata(path).map(|_| file),
        }
    }

    #[cfg(unix)]
    fn flock(&self, operation: libc::c_int) -> io::Result<()> {
        // SAFETY: the descriptor is open for as long as `self` lives, and no memory is passed.
        let result = unsafe { libc::flock(std::os::fd::AsRawFd::as_raw_fd(&self.0), operation) };
        if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    #[cfg(not(unix))]
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        const SHARING_VIOLATION: i32 = 32;
        let mut options = OpenOptions::new();
        #[cfg(windows)]
        {
            const FILE_SHARE_DELETE: u32 = 4;
            std::os::windows::fs::OpenOptionsExt::share_mode(&mut options, FILE_SHARE_DELETE);
        }
        options.read(true).open(path).map(Self).map_err(|error| match error.raw_os_error() {
            Some(SHARING_VIOLATION) => io::ErrorKind::WouldBlock.into(),
            _ => error,
        })
    }
}

#[cfg(unix)]
impl Drop for LockedFile {
    fn drop(&mut self) {
        // Closing is not enough: a child forked meanwhile has a copy of the descriptor.
        let _ = self.flock(libc::LOCK_UN);
    }
}
