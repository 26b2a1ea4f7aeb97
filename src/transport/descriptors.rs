//! Tells a passing lack of file descriptors from a fault of the file itself.

use std::io;

pub(super) fn is_out_of_descriptors(error: &io::Error) -> bool {
    // These are `ENFILE` and `EMFILE` on every Unix.
    cfg!(unix) && matches!(error.raw_os_error(), Some(23 | 24))
}
