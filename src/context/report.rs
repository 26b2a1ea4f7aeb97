//! Turns an error, or the text that it was formatted to, into a chain of exceptions.

use std::error::Error;
use std::fmt::{self, Write};

use super::fields::{Bounded, MAX_VALUE};
use crate::protocol::exception::Exception;
use crate::protocol::limits::prefix;

/// The most errors read from a chain of sources, which may be endless.
const MAX_CHAIN: usize = 32;
/// Room for a report that ends in a backtrace.
const MAX_TEXT: usize = 64 * 1024;
const UNNAMED: &str = "Error";

#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    /// Root cause first.
    pub(crate) exceptions: Vec<Exception>,
    /// The backtrace that anyhow or eyre took when the error was made, as they print it.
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
        let describe =
            |error| Exception::new(type_name(error), format(MAX_VALUE, format_args!("{error}")));
        let mut exceptions: Vec<_> = sources(error).map(describe).collect();
        exceptions.reverse();
        Self { exceptions, backtrace: None }
    }

    /// Reads `%e` and `?e`, which `tracing` hands over alike.
    pub(crate) fn from_formatted(value: &dyn fmt::Debug) -> Self {
        let text = format(MAX_TEXT, format_args!("{value:?}"));
        let mut report = Self::from_text(&text);
        if let [only] = &report.exceptions[..]
            && only.type_name == UNNAMED
            && only.message == text
        {
            let causes = alternate_causes(value, &text);
            report.exceptions.splice(..0, causes.into_iter().rev().map(|cause| from_line(&cause)));
        }
        report
    }

    /// Reads a plain text, or the report that anyhow and eyre print for `{:?}`.
    pub(crate) fn from_text(text: &str) -> Self {
        let plain = without_colours(text);
        let (text, backtrace) = split(&plain, "\n\nStack backtrace:\n");
        let text = split(split(text, "\n\nLocation:\n").0, "\n\nBacktrace omitted").0;
        let (outermost, causes) = split(text, "\n\nCaused by:\n");
        // color-eyre numbers the whole chain, the outermost error included.
        let is_numbered = outermost.starts_with("\n   0: ");
        let mut messages =
            if is_numbered { list_items(outermost) } else { vec![outermost.to_owned()] };
        messages.extend(list_items(causes.unwrap_or_default()));
        let exceptions = messages.iter().take(MAX_CHAIN).rev().map(|message| from_line(message));
        Self { exceptions: exceptions.collect(), backtrace: backtrace.map(str::to_owned) }
    }

    /// The chain on one line, outermost first.
    pub(crate) fn write_line(&self, out: &mut impl Write) -> fmt::Result {
        self.exceptions.iter().rev().enumerate().try_for_each(|(index, exception)| {
            write!(out, "{}{}", if index == 0 { "" } else { ": " }, exception.message)
        })
    }

    pub(crate) fn size(&self) -> usize {
        let texts: usize = self.exceptions.iter().map(|error| 64 + error.message.len()).sum();
        texts + self.backtrace.as_ref().map_or(0, String::len)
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

fn leading_type(debug: &str) -> Option<&str> {
    let end = debug.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(debug.len());
    let (name, rest) = debug.split_at(end);
    let is_type = rest.is_empty() || rest.starts_with('(') || rest.starts_with(" {");
    (is_type && name.starts_with(char::is_uppercase)).then_some(name)
}

fn from_line(text: &str) -> Exception {
    let is_io = ["Os { code", "Custom { kind", "Error { kind", "Kind("]
        .iter()
        .any(|start| text.starts_with(start));
    let type_name = if is_io { "io::Error" } else { leading_type(text).unwrap_or(UNNAMED) };
    let unquoted = text.strip_prefix('"').and_then(|text| text.strip_suffix('"'));
    Exception::new(type_name, prefix(unquoted.unwrap_or(text), 4 * MAX_VALUE))
}

fn split<'a>(text: &'a str, heading: &str) -> (&'a str, Option<&'a str>) {
    text.split_once(heading).map_or((text, None), |(before, after)| (before, Some(after)))
}

/// Reads `0: first` and `1: second`, or one unnumbered item. Other lines continue the last item.
fn list_items(list: &str) -> Vec<String> {
    let mut items: Vec<String> = Vec::new();
    for line in list.lines().map(str::trim).filter(|line| !line.is_empty()) {
        match (line.strip_prefix(&format!("{}: ", items.len())), items.last_mut()) {
            (None, Some(item)) => item.extend(["\n", line]),
            (numbered, _) => items.push(numbered.unwrap_or(line).to_owned()),
        }
    }
    items
}

fn without_colours(text: &str) -> String {
    let mut pieces = text.split("\x1b[");
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |plain, piece| plain + piece.split_once('m').map_or(piece, |(_, rest)| rest))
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
