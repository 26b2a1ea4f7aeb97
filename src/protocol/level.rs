//! Severity, which events and logs spell differently.

/// How severe an event, breadcrumb or log is. More severe compares greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Level {
    /// The finest detail. Only logs have this level; elsewhere it is sent as `debug`.
    Trace,
    /// Detail for developers.
    Debug,
    /// Normal operation.
    Info,
    /// Something unexpected.
    Warning,
    /// A failure.
    Error,
    /// A failure that ends the program or a task, such as a panic.
    Fatal,
}

impl Level {
    pub(crate) const ALL: [Self; 6] =
        [Self::Trace, Self::Debug, Self::Info, Self::Warning, Self::Error, Self::Fatal];

    /// Reads either spelling, in any case.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let is = |name: &str| text.trim().eq_ignore_ascii_case(name);
        Self::ALL.into_iter().rev().find(|level| is(level.event_name()) || is(level.log_name()))
    }

    pub(crate) fn event_name(self) -> &'static str {
        ["debug", "debug", "info", "warning", "error", "fatal"][self as usize]
    }

    pub(crate) fn log_name(self) -> &'static str {
        ["trace", "debug", "info", "warn", "error", "fatal"][self as usize]
    }
}

impl From<tracing::Level> for Level {
    fn from(level: tracing::Level) -> Self {
        match level {
            tracing::Level::TRACE => Self::Trace,
            tracing::Level::DEBUG => Self::Debug,
            tracing::Level::INFO => Self::Info,
            tracing::Level::WARN => Self::Warning,
            tracing::Level::ERROR => Self::Error,
        }
    }
}
