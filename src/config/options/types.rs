//! The types that options resolve to.

use std::fmt;
use std::time::Duration;

use crate::config::dsn::Dsn;

/// Where a route sends.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Destination {
    /// The list is sorted and has no repeats. It is empty if the DSN was.
    Dsns(Vec<Dsn>),
    Inherit,
    #[default]
    Off,
}

/// Allows at most `count` in each `period`. Neither is zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Quota {
    pub(crate) count: u32,
    pub(crate) period: Duration,
}

/// An enum that is written as one of a few words.
pub(super) trait Choice: Copy + fmt::Display + 'static {
    const ALL: &[Self];
}

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$attribute:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$attribute])* $variant,)*
        }

        impl Choice for $name {
            const ALL: &[Self] = &[$(Self::$variant),*];
        }

        /// Writes the word that stands for it in a file or a variable.
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $word,)*
                })
            }
        }
    };
}

choice! {
    /// When finished spans are sent.
    TraceLifecycle {
        /// Together, as a transaction, when their root ends.
        #[default]
        Static = "static",
        /// In batches as they end, so that long and large traces are sent as they go.
        Stream = "stream",
    }
}

choice! {
    /// When the continuous profiler runs.
    ProfileLifecycle {
        /// From when the program starts it until the program stops it.
        #[default]
        Manual = "manual",
        /// While a sampled root span is open.
        Trace = "trace",
    }
}

choice! {
    /// What release health counts as one session.
    SessionMode {
        /// A run of the program.
        #[default]
        Application = "application",
        /// A request. These are sent as counts.
        Request = "request",
    }
}
