//! One project's messages on stderr. Each kind of warning is given once.

use std::fmt::Display;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::stats::described;
use crate::protocol::outcome::{Category, Reason};
use crate::sys::diagnostics::{WarnOnce, say};

#[derive(Clone, Copy)]
pub(super) enum Warning {
    KeyRefused,
    Rejected,
    Unreachable,
    QueueFull,
    Unsent,
}

#[derive(Default)]
pub(super) struct Diagnostics {
    /// The project's name in messages and statistics. It holds no key.
    pub(super) name: String,
    pub(super) debug: AtomicBool,
    pub(super) warnings: [WarnOnce; Warning::Unsent as usize + 1],
}

impl Diagnostics {
    pub(super) fn is_debug(&self) -> bool {
        self.debug.load(Relaxed)
    }

    pub(super) fn debug(&self, message: impl Display) {
        if self.is_debug() {
            say(format_args!("{}: {message}", self.name));
        }
    }

    pub(super) fn debug_drop(&self, reason: Reason, quantities: &[(Category, u64)]) {
        if self.is_debug() && !quantities.is_empty() {
            self.debug(format_args!("dropped {} ({reason})", described(quantities)));
        }
    }

    pub(super) fn warn(&self, warning: Warning, message: impl Display) {
        self.warnings[warning as usize].warn(format_args!("{}: {message}", self.name));
    }

    pub(super) fn warn_if_overflowed(&self, has_overflowed: bool) {
        if has_overflowed {
            self.warn(
                Warning::QueueFull,
                "data was dropped for lack of room in the send queue; `Router::stats` says how \
                 much. If the server is well, sample less or raise `max_queue_bytes`",
            );
        }
    }
}
