//! Reduces a text to the one line that tells of the fault.

use std::borrow::Cow;

use crate::scrub::syntax::bracket_after_name;
use crate::scrub::words::{Words, tells_of_fault};

/// A first line that has one of these announces data.
const PAYLOADS: Words = Words::new(
    "body content contents data document input message payload record reply request response row \
    text",
);
/// Headings after which a report tells where an error arose, and no longer what it is.
const PLACES: [&str; 4] = ["Location:", "Stack backtrace:", "stack backtrace:", "Backtrace"];
/// The system's own text of an error does not start with these.
const OWN_WORDS: Words = Words::new("cannot could couldn't error failed unable");
const OS_ERROR: &str = "(os error ";

/// The first line, joined with the later ones that give a cause. The others are a payload.
pub(super) fn telling_lines(text: &str) -> Cow<'_, str> {
    let Some((first, rest)) = text.trim().split_once('\n') else { return text.trim().into() };
    let first = first.trim_end();
    let later = rest.lines().map(str::trim);
    if opens_debug_output(first) {
        let lines: Vec<&str> = std::iter::once(first).chain(later).collect();
        let line = lines.join(" ").replace("( ", "(").replace("[ ", "[");
        return line.replace(", )", ")").replace(", ]", "]").replace(", }", " }").into();
    }
    let has_payload = PAYLOADS.has_any(first);
    let (mut line, mut wants_cause, mut follows_heading) = (first.to_owned(), !has_payload, false);
    for next in later.take_while(|next| !PLACES.iter().any(|place| next.starts_with(place))) {
        let item = next.split_once(": ").filter(|(number, _)| number.parse::<u8>().is_ok());
        let is_heading = next.starts_with("Caused by");
        if is_heading
            || follows_heading
            || item.is_some() && !has_payload
            || wants_cause && is_cause(next)
        {
            line.extend([" / ", item.map_or(next, |(_, cause)| cause)]);
            follows_heading =
                is_heading && next.ends_with(':') || follows_heading && item.is_some();
            wants_cause = false;
        }
    }
    line.into()
}

/// Whether the line ends as the first of `{:#?}` output does.
fn opens_debug_output(line: &str) -> bool {
    let name = line.trim_end_matches(['{', '(', ' ']).rsplit([' ', ':']).next().unwrap_or_default();
    let start = line.rfind(name).filter(|_| name.starts_with(char::is_uppercase));
    start.and_then(|start| bracket_after_name(line, start)) == Some(line.len().saturating_sub(1))
}

fn is_cause(line: &str) -> bool {
    // A cause names the fault at once: `fatal: …`, `expected …`, `permission denied`.
    let mut start = line.split(':').next().unwrap_or_default().split(' ').take(2);
    line.starts_with(char::is_alphabetic)
        && !line.contains(['{', '<', ';', '|', '\t'])
        && start.any(|word| word.len() > 3 && tells_of_fault(word))
}

/// Drops the sentence before `(os error 5)`, which is in the language of the machine.
pub(super) fn without_os_text(line: &str) -> Cow<'_, str> {
    if !line.contains(OS_ERROR) {
        return line.into();
    }
    let without_text = |piece: &str| {
        let Some(before) = piece.strip_suffix(OS_ERROR) else { return piece.to_owned() };
        let after = |sign: &str| before.rfind(sign).map(|at| at + sign.len());
        let start =
            [": ", " / ", " - ", "\"", "="].into_iter().filter_map(after).max().unwrap_or(0);
        let first = before[start..].split(' ').next().unwrap_or_default();
        let is_own = before[start..].is_ascii() && !first.starts_with(char::is_uppercase)
            || OWN_WORDS.has(first);
        [if is_own { before } else { &before[..start] }, OS_ERROR].concat()
    };
    line.split_inclusive(OS_ERROR).map(without_text).collect::<String>().into()
}
