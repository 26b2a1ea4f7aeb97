//! Tells a passing lack of file descriptors from a fault of the file itself.

use std::fs::File;
use std::io;

pub(crate) fn is_out_of_descriptors(error: &io::Error) -> bool {
    // These are `ENFILE` and `EMFILE` on every Unix.
    cfg!(unix) && matches!(error.raw_os_error(), Some(23 | 24))
}

/// Whether a library that does not tell why it failed may have failed to open a file just now.
pub(crate) fn are_descriptors_short() -> bool {
    let probes = [(); 2].map(|()| File::open("/dev/null"));
    probes.iter().any(|probe| probe.as_ref().is_err_and(is_out_of_descriptors))
}
