//! Turns an error, or the text that it was formatted to, into a chain of exceptions.

use std::error::Error;
use std::fmt::{self, Write};

use super::error_text::{Chain, MAX_CHAIN, UNNAMED, leading_type};
use super::fields::{Bounded, MAX_VALUE};
use crate::protocol::exception::Exception;
use crate::protocol::limits::prefix;
use crate::scrub::ansi::without_ansi;

/// Room for a report that ends in a backtrace.
const MAX_TEXT: usize = 64 * 1024;

#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    /// Root cause first.
    pub(crate) exceptions: Vec<Exception>,
    /// Where the error was made, if it recorded that itself, as `std::backtrace` prints it.
    pub(crate) backtrace: Option<String>,
}

/// An error and its sources, outermost first.
pub(crate) fn sources<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    let source = |error: &&'a (dyn Error + 'static)| {
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| (*error).source())).ok()?
    };
    std::iter::successors(Some(error), source).take(MAX_CHAIN)
}

impl Report {
    pub(crate) fn from_error(error: &(dyn Error + 'static)) -> Self {
        let describe = |error| {
            let text = format(MAX_VALUE, format_args!("{error}"));
            Exception::new(type_name(error), without_ansi(&text))
        };
        let mut exceptions: Vec<_> = sources(error).map(describe).collect();
        exceptions.reverse();
        Self { exceptions, backtrace: None }
    }

    /// Reads `%e` and `?e`, which `tracing` hands over alike.
    pub(crate) fn from_formatted(value: &dyn fmt::Debug) -> Self {
        let text = format(MAX_TEXT, format_args!("{value:?}"));
        let mut report = Self::from_text(&text);
        if report.exceptions.len() == 1 && report.backtrace.is_none() {
            let causes = alternate_causes(value, &text);
            let causes = causes.iter().rev().flat_map(|cause| Self::from_text(cause).exceptions);
            report.exceptions.splice(..0, causes);
        }
        report
    }

    /// Reads a plain text, derived `Debug` output, or a report such as anyhow and eyre print.
    pub(crate) fn from_text(text: &str) -> Self {
        let Chain { exceptions, origin, .. } = Chain::read(&without_ansi(prefix(text, MAX_TEXT)));
        Self { exceptions, backtrace: origin }
    }

    /// Reads an error that was recorded both ways. `Display` has its text, and `Debug` its type and
    /// causes.
    pub(crate) fn from_display_and_debug(display: &str, debug: &str) -> Self {
        let debug = without_ansi(prefix(debug, MAX_TEXT));
        let Chain { mut exceptions, origin, has_sentence } = Chain::read(&debug);
        let display = without_ansi(prefix(display, MAX_VALUE));
        if !display.trim().is_empty()
            && display != debug
            && let Some(Exception { type_name, message }) = exceptions.pop()
        {
            // `Display` may be a bland answer to the client, and `Debug` alone tell what broke.
            let is_cause = has_sentence
                && type_name != debug
                && !display.contains(&message)
                && !message.starts_with(&*display)
                && exceptions.last().is_none_or(|cause| !message.starts_with(&cause.message));
            exceptions.extend(is_cause.then(|| Exception::new(UNNAMED, message)));
            exceptions.push(Exception::new(type_name, display));
        }
        Self { exceptions, backtrace: origin }
    }

    /// The chain on one line, outermost first.
    pub(crate) fn write_line(&self, out: &mut impl Write) -> fmt::Result {
        self.exceptions.iter().rev().enumerate().try_for_each(|(index, exception)| {
            write!(out, "{}{}", if index == 0 { "" } else { ": " }, exception.message)
        })
    }

    pub(crate) fn size(&self) -> usize {
        let texts: usize = self.exceptions.iter().map(|error| 128 + error.message.capacity()).sum();
        texts + self.backtrace.as_ref().map_or(0, String::capacity)
    }
}

/// Formats a user's value to at most `limit` bytes, surviving its errors and panics.
pub(crate) fn format(limit: usize, value: fmt::Arguments<'_>) -> String {
    let mut bytes = Vec::with_capacity(64);
    Bounded::new(&mut bytes, limit).guarded(|out| out.write_fmt(value));
    String::from_utf8(bytes).unwrap_or_default()
}

/// A trait object does not know its type's name, but derived `Debug` output starts with it.
fn type_name(error: &(dyn Error + 'static)) -> String {
    if error.is::<std::io::Error>() {
        return "io::Error".to_owned();
    }
    leading_type(&format(96, format_args!("{error:?}"))).unwrap_or(UNNAMED).to_owned()
}

/// anyhow and eyre show their causes only for `{:#}`, as `outer: cause: root`. They write each
/// separator in a call of its own, which tells it from a `: ` inside a message.
fn alternate_causes(value: &dyn fmt::Debug, outermost: &str) -> Vec<String> {
    struct Splitter<'a, 'b> {
        out: &'a mut Bounded<'b>,
        separators: &'a mut Vec<usize>,
    }

    impl Write for Splitter<'_, '_> {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            if text == ": " {
                self.separators.push(self.out.len());
            }
            self.out.write_str(text)
        }
    }

    let (mut text, mut separators) = (Vec::new(), Vec::new());
    Bounded::new(&mut text, MAX_TEXT)
        .guarded(|out| write!(Splitter { out, separators: &mut separators }, "{value:#?}"));
    separators.retain(|&at| at >= outermost.len());
    if !text.starts_with(outermost.as_bytes()) || separators.first() != Some(&outermost.len()) {
        return Vec::new();
    }
    separators.push(text.len());
    let cause = |ends: &[usize]| {
        Some(String::from_utf8_lossy(text.get(ends[0] + 2..ends[1])?).into_owned())
    };
    separators.windows(2).take(MAX_CHAIN - 1).filter_map(cause).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn display_gives_the_text_and_debug_the_type_and_causes() {
        let os = r#"Io(Os { code: 2, kind: NotFound, message: "No such file" })"#;
        let report = "Unexpected(cannot save\n\nCaused by:\n    disk full)";
        for (display, debug, expected) in [
            ("no order 7", "NotFound { id: 7 }", &["NotFound: no order 7"][..]),
            ("try later", "RateLimited", &["RateLimited: try later"]),
            ("cannot read", os, &["io::Error: No such file (os error 2)", "Io: cannot read"]),
            ("oops", "Db(PoolTimedOut)", &["Error: pool timed out", "Db: oops"]),
            ("cannot save", report, &["Error: disk full", "Unexpected: cannot save"]),
            ("no stock", r#""no stock""#, &["Error: no stock"]),
            ("", "Db(PoolTimedOut)", &["Db: pool timed out"]),
        ] {
            let chain = Report::from_display_and_debug(display, debug).exceptions;
            let chain: Vec<_> =
                chain.iter().map(|it| format!("{}: {}", it.type_name, it.message)).collect();
            assert_eq!(chain, expected);
        }
    }
}
