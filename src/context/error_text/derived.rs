//! Splits what `#[derive(Debug)]` prints into a name and its fields.

use crate::scrub::syntax::{bracket_after_name, byte, group_end, skip, string};

/// A longer text may have been cut before its last bracket.
const MAYBE_CUT: usize = 8000;

pub(super) struct Derived<'a> {
    pub(super) name: &'a str,
    pub(super) fields: Vec<Field<'a>>,
}

#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    /// Empty in a tuple.
    pub(super) name: &'a str,
    pub(super) value: &'a str,
}

/// The name that `Debug` output starts with: `Timeout`, `Io(…)` or `reqwest::Error { … }`.
pub(in crate::context) fn leading_type(debug: &str) -> Option<&str> {
    let name = bracket_after_name(debug, 0).map_or(debug, |bracket| debug[..bracket].trim_end());
    let is_path = name.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | ':'));
    (is_path && name.rsplit("::").next()?.starts_with(char::is_uppercase) && !name.ends_with(':'))
        .then_some(name)
}

pub(super) fn read(text: &str) -> Option<Derived<'_>> {
    let name = leading_type(text)?;
    let Some(bracket) = bracket_after_name(text, 0) else {
        return Some(Derived { name, fields: Vec::new() });
    };
    let inside = match group_end(text, bracket) {
        Some(end) if end == text.len() => &text[bracket + 1..end - 1],
        None if text.len() > MAYBE_CUT => &text[bracket + 1..],
        _ => return None,
    };
    Some(Derived { name, fields: fields(inside, byte(text, bracket) == b'{') })
}

/// A field may be an `anyhow::Error`, which prints free text, so not every comma ends one.
fn fields(inside: &str, has_names: bool) -> Vec<Field<'_>> {
    let (mut fields, mut start, mut at) = (Vec::new(), 0, 0);
    while at < inside.len() {
        at = match byte(inside, at) {
            b'(' | b'[' | b'{' => group_end(inside, at).unwrap_or(inside.len()),
            b'"' => string(inside, at).map_or(inside.len(), |(_, end)| end),
            b'\n' => after_backtrace(inside, at),
            b',' if starts_field(&inside[at + 1..], has_names) => {
                fields.push(field(&inside[start..at], has_names || start > 0));
                start = at + 1;
                start
            }
            _ => at + 1,
        };
    }
    // serde_json gives names to a tuple's later fields.
    fields.push(field(&inside[start..], has_names || start > 0));
    fields.retain(|field| !matches!(field.value, "" | ".."));
    fields
}

/// Passes the frames of a backtrace that begins `at`, whose generic types have commas. The last line
/// is left to be read, as the next field follows on it.
fn after_backtrace(text: &str, at: usize) -> usize {
    let Some(frames) = text[at..].strip_prefix("\n\nStack backtrace:\n") else { return at + 1 };
    let lines = || frames.split_inclusive('\n').take_while(|line| line.starts_with(' '));
    let passed = lines().map(str::len).sum::<usize>() - lines().last().map_or(0, str::len);
    text.len() - frames.len() + passed
}

fn starts_field(rest: &str, has_names: bool) -> bool {
    let rest = rest.trim_start();
    rest.is_empty()
        || rest.starts_with("..")
        || label(rest).is_some()
        || !has_names
            && (!rest.starts_with(char::is_lowercase) || bracket_after_name(rest, 0).is_some())
}

fn label(text: &str) -> Option<(&str, &str)> {
    let end =
        skip(text, 0, |byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_');
    Some((&text[..end], text[end..].strip_prefix(": ")?)).filter(|_| end > 0)
}

fn field(text: &str, has_names: bool) -> Field<'_> {
    let labelled = label(text.trim_start()).filter(|_| has_names);
    let (name, value) = labelled.unwrap_or(("", text));
    // color-eyre's report is known by the line break and the spaces that it starts with.
    let value = if value.starts_with("\n   0: ") { value.trim_end() } else { value.trim() };
    let some = value.strip_prefix("Some(").and_then(|value| value.strip_suffix(')'));
    Field { name, value: some.map_or(value, |value| value.trim().trim_end_matches(',')) }
}

/// The text of a string literal.
pub(super) fn unquoted(value: &str) -> Option<String> {
    let (inside, end) = string(value, 0).filter(|_| value.starts_with('"'))?;
    let (mut text, mut chars) = (String::new(), value[inside].chars());
    while let Some(c) = chars.next() {
        match (c == '\\').then(|| chars.next()).flatten() {
            None => text.push(c),
            Some('n') => text.push('\n'),
            Some('r') => text.push('\r'),
            Some('t') => text.push('\t'),
            Some(sign @ ('"' | '\'' | '\\')) => text.push(sign),
            Some(other) => text.extend(['\\', other]),
        }
    }
    (end == value.len()).then_some(text)
}
