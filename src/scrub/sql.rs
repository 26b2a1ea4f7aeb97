//! Finds the secrets in SQL that do not directly follow their name.

use std::ops::Range;

use super::keys::Keys;
use super::syntax::{byte, skip, skip_blank, string};
use super::values::{bare_end, quoted};

/// The first words of a phrase that sets a password, and the word or sign just before the password.
const PHRASES: [(&str, &str, &str); 3] =
    [("identified", "", "by"), ("password", "for ", "="), ("pragma", "key", "=")];

pub(super) fn starts_phrase(word: &str) -> bool {
    PHRASES.iter().any(|(first, ..)| word.eq_ignore_ascii_case(first))
}

/// The password in `IDENTIFIED WITH plugin BY 'x'`, `PASSWORD FOR ada = 'x'` or `PRAGMA key = 'x'`.
pub(super) fn password(text: &str, word: Range<usize>) -> Option<Range<usize>> {
    let (_, second, last) =
        PHRASES.iter().find(|(first, ..)| text[word.clone()].eq_ignore_ascii_case(first))?;
    let mut at = skip_blank(text, word.end);
    text.get(at..at + second.len())
        .filter(|next| at > word.end && next.eq_ignore_ascii_case(second))?;
    for _ in 0..3 {
        let end = skip(text, at, |byte| byte > b' ' && byte != b'\\');
        let (found, value) = (&text[at..end], skip_blank(text, end));
        if found.eq_ignore_ascii_case(last) {
            // In lower case and without quotes, `identified by` are the words of a sentence.
            let is_bare = found == "BY" && !text[value..].starts_with("PASSWORD ");
            let bare = || is_bare.then(|| value..bare_end(text, value));
            return quoted(text, value).or_else(bare).filter(|secret| !secret.is_empty());
        }
        at = value;
    }
    None
}

/// The strings that `(name, password) VALUES ('a', 'b')` puts into secret columns.
/// Returns how far it has read.
pub(super) fn inserted(
    text: &str,
    word: Range<usize>,
    keys: &Keys,
    found: &mut Vec<Range<usize>>,
) -> usize {
    if !text[word.clone()].eq_ignore_ascii_case("values") {
        return word.end;
    }
    let Some(list) = text[..word.start].trim_end().strip_suffix(')') else { return word.end };
    let columns = list.rsplit(['(', ')']).next().unwrap_or_default().split(',');
    let is_secret: Vec<bool> = columns.map(|name| keys.secrecy(name.trim()).is_some()).collect();
    let (mut at, mut depth, mut column) = (word.end, 0_usize, 0);
    while at < text.len() {
        match byte(text, at) {
            b'(' => (depth, column) = (depth + 1, if depth == 0 { 0 } else { column }),
            b')' if depth > 0 => depth -= 1,
            b',' => column += usize::from(depth == 1),
            b'\'' if depth > 0 => {
                let Some((inside, end)) = string(text, at) else { break };
                if is_secret.get(column) == Some(&true) && !inside.is_empty() {
                    found.push(inside);
                }
                at = end - 1;
            }
            other if depth == 0 && !other.is_ascii_whitespace() => break,
            _ => {}
        }
        at += 1;
    }
    at
}
