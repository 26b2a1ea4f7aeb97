//! Makes exceptions with a type and a readable message from an error's text.

use super::derived::{self, Derived, Field, unquoted};
use super::printed;
use crate::protocol::exception::Exception;
use crate::protocol::limits::{MAX_MESSAGE, prefix};
use crate::scrub::words::{self, Words, is_message};

/// The most errors read from a chain of sources, which may be endless.
pub(in crate::context) const MAX_CHAIN: usize = 32;
pub(in crate::context) const UNNAMED: &str = "Error";
/// Errors inside errors are read this many levels deep, so no byte is read more often than that.
const MAX_DEPTH: usize = 8;

const MESSAGE_FIELDS: Words = Words::new("message msg reason description context");
const SOURCE_FIELDS: Words = Words::new("source cause error err inner");
/// These tell where an error arose and not what it is.
const PLACE_FIELDS: Words = Words::new("backtrace location span_trace spantrace");

/// What std's errors display, by their type and kind.
const KNOWN_TEXTS: [(&str, &str, &str); 6] = [
    ("ParseIntError", "Empty", "cannot parse integer from empty string"),
    ("ParseIntError", "InvalidDigit", "invalid digit found in string"),
    ("ParseIntError", "PosOverflow", "number too large to fit in target type"),
    ("ParseIntError", "NegOverflow", "number too small to fit in target type"),
    ("ParseFloatError", "Empty", "cannot parse float from empty string"),
    ("ParseFloatError", "Invalid", "invalid float literal"),
];

#[derive(Default)]
pub(in crate::context) struct Chain {
    /// Root cause first.
    pub(in crate::context) exceptions: Vec<Exception>,
    /// Where the root cause arose, as `std::backtrace` would print it.
    pub(in crate::context) origin: Option<String>,
    /// Whether the outermost message is a sentence, rather than a list of fields.
    pub(in crate::context) has_sentence: bool,
}

impl Chain {
    /// `text` must be without colour codes.
    pub(in crate::context) fn read(text: &str) -> Self {
        let mut chain = Self::nested(text, 0);
        chain.exceptions.drain(..chain.exceptions.len().saturating_sub(MAX_CHAIN));
        for Exception { message, .. } in &mut chain.exceptions {
            message.truncate(prefix(message, 4 * MAX_MESSAGE).len());
        }
        chain
    }

    fn single(type_name: &str, message: impl Into<String>, has_sentence: bool) -> Self {
        Self { exceptions: vec![Exception::new(type_name, message)], origin: None, has_sentence }
    }

    fn message(&self) -> &str {
        self.exceptions.last().map_or("", |outermost| &outermost.message)
    }

    fn nested(text: &str, depth: usize) -> Self {
        if depth >= MAX_DEPTH {
            return Self::single(UNNAMED, text, false);
        }
        if let Some(derived) = derived::read(text) {
            return Self::of_io_error(&derived, depth)
                .unwrap_or_else(|| Self::of_derived(&derived, depth));
        }
        let printed::Printed { messages, origin } = printed::read(text);
        if messages.len() == 1 && messages[0] == text || messages.is_empty() {
            return Self::single(UNNAMED, unquoted(text).unwrap_or_else(|| text.to_owned()), true);
        }
        let links = messages.iter().take(MAX_CHAIN).rev();
        let exceptions = links.flat_map(|message| Self::nested(message, depth + 1).exceptions);
        Self { exceptions: exceptions.collect(), origin, has_sentence: true }
    }

    /// `io::Error` prints four shapes, and none under its own name.
    fn of_io_error(error: &Derived<'_>, depth: usize) -> Option<Self> {
        let fields: Vec<_> = error.fields.iter().map(|field| (field.name, field.value)).collect();
        let text = match (error.name, &fields[..]) {
            ("Os", [("code", code), ("kind", _), ("message", text)]) => {
                format!("{} (os error {code})", unquoted(text)?)
            }
            ("Error", [("kind", _), ("message", text)]) => unquoted(text)?,
            ("Kind", [("", kind)]) => spelled_out(kind)?,
            ("Custom", [("kind", _), ("error", inner)]) => {
                return Some(Self::nested(inner, depth + 1).wrapped_in("io::Error", ""));
            }
            _ => return None,
        };
        Some(Self::single("io::Error", text, true))
    }

    /// The message is the error's own or else its cause's, with the other fields after it.
    fn of_derived(error: &Derived<'_>, depth: usize) -> Self {
        let Derived { name, fields } = error;
        if fields.is_empty() {
            return Self::single(
                name,
                spelled_out(name).unwrap_or_else(|| (*name).to_owned()),
                true,
            );
        }
        let (mut own, mut cause, mut origin, mut others) = (None, None, None, Vec::new());
        for field in fields.iter().filter(|field| field.value != "None") {
            if PLACE_FIELDS.has(field.name) {
                origin = origin.or_else(|| location(field.value));
            } else if let Some(text) = own.is_none().then(|| own_message(error, field)).flatten() {
                own = Some(text);
            } else if let Some(inner) = cause.is_none().then(|| source(field, depth)).flatten() {
                cause = Some(inner);
            } else {
                let label = if field.name.is_empty() { "" } else { ": " };
                others.push([field.name, label, field.value].concat());
            }
        }
        let others = others.join(", ");
        let suffix = if others.is_empty() { String::new() } else { format!(" ({others})") };
        let mut chain = match (own, cause) {
            (Some(text), cause) => {
                let mut chain = cause.unwrap_or_default();
                chain.exceptions.push(Exception::new(*name, text + &suffix));
                Self { has_sentence: true, ..chain }
            }
            (None, Some(cause)) => cause.wrapped_in(name, &suffix),
            (None, None) => {
                Self::single(name, if others.is_empty() { *name } else { &others }, false)
            }
        };
        chain.origin = chain.origin.or(origin);
        chain
    }

    /// Adds an error that has no text but its cause's. A cause without a type just takes its name.
    fn wrapped_in(mut self, name: &str, suffix: &str) -> Self {
        let message = [self.message(), suffix].concat();
        self.exceptions.pop_if(|inner| inner.type_name == UNNAMED);
        self.exceptions.push(Exception::new(name, message));
        self
    }
}

fn own_message(error: &Derived<'_>, field: &Field<'_>) -> Option<String> {
    let is_only =
        error.fields.iter().all(|other| other.name == field.name || PLACE_FIELDS.has(other.name));
    match unquoted(field.value).filter(|text| !text.is_empty()) {
        Some(text) if field.name.is_empty() => is_message(error.name, &text).then_some(text),
        Some(text) => {
            (MESSAGE_FIELDS.has(field.name) || SOURCE_FIELDS.has(field.name)).then_some(text)
        }
        None if is_only && matches!(field.name, "kind" | "") => {
            let known =
                KNOWN_TEXTS.iter().find(|known| (known.0, known.1) == (error.name, field.value));
            known.map(|known| known.2.to_owned()).or_else(|| spelled_out(field.value))
        }
        None => None,
    }
}

/// The error in a field, if it holds one. `Io(Os { … })` does and `NotFound(UserId(7))` does not.
fn source(field: &Field<'_>, depth: usize) -> Option<Chain> {
    let is_named = SOURCE_FIELDS.has(field.name);
    let is_report =
        field.value.trim_start().starts_with(char::is_alphanumeric) && field.value.contains(' ');
    let is_derived =
        derived::leading_type(field.value).is_some_and(|name| is_named || name != field.value);
    if !(is_named || field.name.is_empty()) || !(is_derived || is_report) {
        return None;
    }
    let inner = Chain::nested(field.value, depth + 1);
    let is_error = inner.exceptions.last().is_some_and(|error| error.type_name.ends_with("Error"));
    (inner.has_sentence || is_error).then_some(inner)
}

/// `pool timed out` for `PoolTimedOut`.
fn spelled_out(name: &str) -> Option<String> {
    let is_name = name.starts_with(char::is_uppercase)
        && name.contains(char::is_lowercase)
        && name.chars().all(char::is_alphanumeric);
    let words: Vec<&str> = is_name.then(|| words::split(name))?.collect();
    Some(if words.len() == 1 { name.to_owned() } else { words.join(" ").to_lowercase() })
}

/// Reads the `Location { file, line, column }` that snafu and `#[track_caller]` record.
fn location(value: &str) -> Option<String> {
    let fields = derived::read(value)?.fields;
    let field = |name| fields.iter().find(|field| field.name == name).map(|field| field.value);
    Some(printed::one_frame(&format!("{}:{}", unquoted(field("file")?)?, field("line")?)))
}
