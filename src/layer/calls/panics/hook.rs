//! Installs the panic hook, and installs it again when another takes its place.

use std::sync::atomic::Ordering::SeqCst;

use super::report;
use crate::layer::state::logged_panic::IS_HOOK_INSTALLED;
use crate::sys::diagnostics::WarnOnce;

pub(crate) fn install() {
    // Changing the hook while panicking is itself a panic.
    if !std::thread::panicking() && !IS_HOOK_INSTALLED.swap(true, SeqCst) {
        let (earlier, installed) = (std::panic::take_hook(), Installed);
        // The earlier hook runs last, as it may well end the process.
        std::panic::set_hook(Box::new(move |info| {
            let _ = &installed;
            report::report(info);
            earlier(info);
        }));
    }
}

/// Lives in our hook. A later hook that calls ours keeps it, and one that replaces ours drops it.
struct Installed;

impl Drop for Installed {
    /// `set_hook` drops the old hook after it has set the new one and released its lock.
    fn drop(&mut self) {
        static LOST: WarnOnce = WarnOnce::new();
        IS_HOOK_INSTALLED.store(false, SeqCst);
        if std::thread::panicking() {
            LOST.warn(
                "the panic hook was replaced, so panics are not reported; set your own hook before \
                 creating `SentryLayer`, or have it call the one that `take_hook` returned",
            );
        }
        install();
    }
}
