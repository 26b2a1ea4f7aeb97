//! Finds secrets in a text by the name before them.
//!
//! The text is read once, word by word. A rule looks only at the signs next to its word, or else
//! the scan goes on from the end of what the rule has read. That keeps it linear.

use std::ops::Range;

use super::commands::Commands;
use super::keys::{Keys, Secrecy, is_password, is_unmistakable};
use super::syntax::{byte, quote_end, skip, skip_blank};
use super::values::{self, Name, bare_end, looks_random, quoted};
use super::words::{is_letter, tells_of_fault};
use super::{sql, urls};
use crate::protocol::limits::prefix;

pub(super) fn find(text: &str, keys: &Keys, found: &mut Vec<Range<usize>>) {
    let (mut at, mut rows_end, mut commands) = (0, 0, Commands::default());
    while let Some(word) = next_word(text, at) {
        at = word.end;
        if is_plain_prose(text, word.clone()) {
            continue;
        }
        let secret = urls::password(text, word.clone())
            .or_else(|| urls::bare_password(text, word.clone()))
            .or_else(|| urls::parameter(text, word.clone(), keys))
            .or_else(|| commands.argument(text, word.clone(), keys))
            .or_else(|| sql::password(text, word.clone()))
            .or_else(|| named_value(text, word.clone(), keys));
        match secret {
            Some(secret) => {
                at = at.max(secret.end);
                found.push(secret);
            }
            // The rows may hold other secrets, so they are read a second time, but no third.
            None if word.start >= rows_end => rows_end = sql::inserted(text, word, keys, found),
            None => {}
        }
    }
}

fn next_word(text: &str, mut at: usize) -> Option<Range<usize>> {
    let is_in_word = |byte: u8| is_letter(byte) || matches!(byte, b'_' | b'-' | b'.');
    at = skip(text, at, |byte| !is_in_word(byte));
    // The letter of `\n` and the digits of `%3F` are no part of the word after them.
    let escape = match text.as_bytes()[at.saturating_sub(1)..] {
        [b'\\', b'n' | b'r' | b't', ..] => 1,
        [b'%', b'2' | b'3' | b'5', second, ..] if second.is_ascii_hexdigit() => 2,
        _ => 0,
    };
    (at < text.len()).then(|| at + escape..skip(text, at, is_in_word))
}

/// Whether no rule can apply, as the word ends the text or an ordinary word follows it.
fn is_plain_prose(text: &str, word: Range<usize>) -> bool {
    match text.as_bytes()[word.end..] {
        [] | [b'/' | b'}' | b')', ..] => byte(text, word.start) != b'-',
        [b' ', b'a'..=b'z' | b'A'..=b'Z', ..] => {
            !may_be_beside(text, word.end + 1)
                && byte(text, word.start) != b'-'
                && !sql::starts_phrase(&text[word])
        }
        _ => false,
    }
}

/// How a value follows its name.
enum Link {
    /// `name=value`, `"name": value` or `("name", value)`.
    Assigned,
    /// `name: value` or `name = value`.
    Stated,
    /// `<name>value</name>`.
    Element,
    /// `Name("value")`, `name 'value'` or `name value`.
    Beside,
}

fn named_value(text: &str, word: Range<usize>, keys: &Keys) -> Option<Range<usize>> {
    let (link, at) = link(text, word.clone())?;
    let mut before = &text[..word.start];
    if text[word.clone()].eq_ignore_ascii_case("key")
        && let Some(rest) = before.strip_suffix(' ')
    {
        // A sentence writes `api key` as two words.
        before = rest.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    }
    let name = &text[before.len()..word.end];
    let name = Name { text: name, secrecy: keys.secrecy(name)?, before };
    match link {
        Link::Assigned => values::assigned(text, at, &name),
        Link::Stated => values::stated(text, at, &name),
        Link::Element => {
            let end = skip(text, at, |byte| byte != b'<');
            (end > at && text[end..].starts_with("</")).then_some(at..end)
        }
        Link::Beside => beside(text, at, &name),
    }
}

/// How the word is joined to a value, and where that starts.
fn link(text: &str, word: Range<usize>) -> Option<(Link, usize)> {
    let before = &text[..word.start];
    let closing_quote = quote_end(text, word.end).filter(|_| before.ends_with(['"', '\'']));
    let end = closing_quote.unwrap_or(word.end);
    let end = end + usize::from(byte(text, end) == b']');
    let spaces = |from| skip(text, from, |byte| matches!(byte, b' ' | b'\t'));
    let sign = spaces(end);
    Some(match text.as_bytes()[sign..] {
        [b':', b':', ..] | [b':', b'/', b'/', ..] | [b'=', b'=', ..] => return None,
        [b'=', b'>', ..] | [b':', b'=', ..] => (Link::Assigned, spaces(sign + 2)),
        [b':' | b'=', ..] if closing_quote.is_some() => {
            // In `column "token": unexpected null`, the quotes are a sentence's.
            let is_prose =
                before.trim_end_matches(['"', '\'', '\\', ' ']).ends_with(char::is_alphabetic);
            (if is_prose { Link::Stated } else { Link::Assigned }, spaces(sign + 1))
        }
        [b'=', next, ..] if sign == end && next != b' ' => (Link::Assigned, sign + 1),
        [b':' | b'=', ..] => (Link::Stated, spaces(sign + 1)),
        [b',', ..] if closing_quote.is_some() => (Link::Assigned, second_item(text, before, sign)?),
        [b'>', ..] if before.ends_with(['<', ':']) => (Link::Element, sign + 1),
        [b'(', ..] if sign == end => (Link::Beside, skip_blank(text, sign + 1)),
        _ if sign > end && closing_quote.is_none() && may_be_beside(text, sign) => {
            (Link::Beside, after_verb(text, sign))
        }
        _ => return None,
    })
}

/// Rules out the ordinary words of a sentence, so that their neighbours need no look-up.
fn may_be_beside(text: &str, at: usize) -> bool {
    let end = skip(text, after_verb(text, at), |byte| byte.is_ascii_alphabetic());
    matches!(byte(text, end), b'"' | b'\'' | b'\\' | b'-' | b'_' | b'0'..=b'9')
}

/// Skips the verb of `the password is …`.
fn after_verb(text: &str, at: usize) -> usize {
    if text[at..].starts_with("is ") { at + "is ".len() } else { at }
}

/// The value of `("name", value)`, or of `name: "name", value: value`.
fn second_item(text: &str, before: &str, comma: usize) -> Option<usize> {
    let at = skip_blank(text, comma + 1);
    if before.trim_end_matches(['"', '\'', '\\']).trim_end().ends_with('(') {
        return Some(at);
    }
    let label = quote_end(text, at).unwrap_or(at);
    let end = text[label..].starts_with("value").then_some(label + "value".len())?;
    let colon = quote_end(text, end).unwrap_or(end);
    (byte(text, colon) == b':').then(|| skip_blank(text, colon + 1))
}

/// With no sign between them, both the name and the value must leave little doubt.
fn beside(text: &str, at: usize, name: &Name<'_>) -> Option<Range<usize>> {
    if name.secrecy != Secrecy::Always || !is_unmistakable(name.text) {
        return None;
    }
    // The value is judged by its start alone, which keeps the scan linear.
    let near = prefix(&text[at..], 64);
    let Some(inside) = quoted(near, 0) else {
        let word = near[..bare_end(near, 0)].trim_end_matches(['.', ':']);
        let end = || if word.len() == near.len() { bare_end(text, at) } else { at + word.len() };
        let is_sure = is_password(name.text)
            || name.follows_with()
            || word.matches(char::is_numeric).count() >= 3;
        return (is_sure && looks_random(word)).then(|| at..end());
    };
    let value = &near[inside];
    let is_variant = tells_of_fault(name.text) || name.before.ends_with("nexpected ");
    let is_secret = if is_password(name.text) {
        !(is_variant && tells_of_fault(value))
    } else {
        // In a sentence, `secret "db-main"` gives a name. `Secret("…")` and SQL give the value.
        let is_value = name.follows_with() || name.text.starts_with(char::is_uppercase);
        looks_random(value) && (is_value || !name.text.ends_with("secret"))
            || is_value && !is_variant && value.len() >= 6 && !value.contains(' ')
    };
    (is_secret && !value.is_empty()).then(|| quoted(text, at))?
}
