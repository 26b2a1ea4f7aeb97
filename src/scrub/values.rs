//! Reads the value after a secret name: where it ends, and whether it is a secret at all.
//!
//! `password: hunter2` holds one and `cannot hash password: out of memory` does not.

use std::ops::Range;

use super::keys::{Secrecy, is_password};
use super::syntax::{
    bracket_after_name, byte, group_end, is_line_end, quote_end, skip, skip_blank, string,
};
use super::words::{self, NUMBERED_NAMES, Words, is_letter, tells_of_fault};

pub(crate) const FILTERED: &str = "[Filtered]";

/// Values that tell whether there is a secret, and placeholders for one.
const NO_SECRET: Words = Words::new("true false none null nil [] {} <redacted> [redacted]");
/// In an `Authorization` value, the secret follows such a word.
const SCHEMES: Words = Words::new(
    "apikey aws4-hmac-sha256 basic bearer bot digest dpop hmac key negotiate ntlm oauth sharedkey \
    token",
);
/// One of these shortly before the name makes it the object of a verb: `failed to hash password`.
const BEFORE_VERB: Words = Words::new("cannot error not to when while");
/// One of these just before the name announces its value: `signed in with password`.
const BEFORE_VALUE: Words = Words::new("and got using with");

/// A text with one of these is a sentence rather than a passphrase.
const SENTENCE_WORDS: Words = Words::new("a at by for has needs of requires should the to");

/// A secret name in a text.
pub(super) struct Name<'a> {
    pub(super) text: &'a str,
    pub(super) secrecy: Secrecy,
    /// All the text before the name.
    pub(super) before: &'a str,
}

impl Name<'_> {
    /// Whether it starts a line or an item of a list, and so is no word of a sentence.
    fn is_field(&self) -> bool {
        let before = self.before.trim_end_matches([' ', '\t']);
        before.ends_with("\\n") || before.bytes().last().is_none_or(|last| !is_letter(last))
    }

    fn words_before(&self) -> impl Iterator<Item = &str> {
        let start = (self.before.len().saturating_sub(40)..).find_map(|at| self.before.get(at..));
        let clause = start.unwrap_or_default().rsplit([',', ':', ';', '\n']).next();
        clause.unwrap_or_default().split_whitespace().rev().take(4)
    }

    pub(super) fn follows_with(&self) -> bool {
        self.words_before().take(2).any(|word| BEFORE_VALUE.has(word))
    }

    fn announces_value(&self) -> bool {
        self.is_field() || self.follows_with()
    }

    fn is_object_of_verb(&self) -> bool {
        !self.follows_with() && self.words_before().any(|word| BEFORE_VERB.has(word))
    }
}

/// The value at `at`, where the syntax leaves no doubt that it is the name's.
pub(super) fn assigned(text: &str, mut at: usize, name: &Name<'_>) -> Option<Range<usize>> {
    while text[at..].starts_with("Some(") {
        at = skip_blank(text, at + "Some(".len());
    }
    let value = if let Some(inside) = quoted(text, at) {
        inside
    } else if let Some(bracket) = bracket(text, at) {
        at..bare_end(text, group_end(text, bracket).unwrap_or(text.len()))
    } else {
        let end = bare_end(text, at);
        at..credentials_end(text, at..end, name).or(phrase_end(text, end, name)).unwrap_or(end)
    };
    is_secret(&text[value.clone()], name.secrecy).then_some(value)
}

/// The value after `name: ` or `name = `, which may instead be the cause of an error.
pub(super) fn stated(text: &str, at: usize, name: &Name<'_>) -> Option<Range<usize>> {
    if quoted(text, at).is_some()
        || text[at..].starts_with("Some(")
        || matches!(byte(text, at), b'[' | b'{')
    {
        return assigned(text, at, name);
    }
    if let Some(bracket) = bracket_after_name(text, at) {
        let is_value = name.announces_value() && !tells_of_fault(&text[at..bracket])
            || byte(text, bracket + 1) == b'\'';
        return is_value.then(|| assigned(text, at, name))?;
    }
    // The next colon is the start of another pair, and bounds the work if this one is let be.
    let end = skip(text, at, |byte| byte > b' ' && !b",;:=\"\\)}".contains(&byte));
    let word = text[at..end].trim_end_matches('.');
    let clause = &text[at..skip(text, end, |byte| !b",;:=\"\\)}\r\n".contains(&byte))];
    // Of `secret next: value`, only the first word is this name's.
    let is_before_pair = matches!(byte(text, at + clause.len()), b':' | b'=');
    let is_alone = clause.split_whitespace().nth(1 + usize::from(is_before_pair)).is_none();
    let may_be_phrase = is_password(name.text) || name.text.eq_ignore_ascii_case("authorization");
    let is_secret = if credentials_end(text, at..end, name).is_some() {
        !tells_of_fault(clause.split_once(' ').map_or("", |(_, rest)| first_words(rest)))
    } else if text[end..].starts_with("::") || is_diagnosis(word) && byte(text, end) != b'=' {
        false
    } else if !is_plain(word) || byte(text, end) == b'=' {
        // `self-signed certificate` and `to fetch secret: us-east-1 is down` start a cause.
        let is_compound =
            word.split_once('-').is_some_and(|(first, second)| is_plain(first) && is_plain(second));
        let starts_cause =
            is_compound && !name.announces_value() || word.len() < 10 && name.is_object_of_verb();
        !starts_cause
            || is_alone && byte(text, end) != b'='
            || is_password(name.text) && !is_compound
    } else if may_be_phrase
        && name.is_field()
        && !tells_of_fault(clause)
        && !SENTENCE_WORDS.has_any(clause)
    {
        return is_secret(word, name.secrecy)
            .then(|| at..if is_before_pair { end } else { at + clause.trim_end().len() });
    } else {
        is_alone
            && byte(text, end) != b':'
            && !tells_of_fault(clause)
            && (name.announces_value() || is_password(name.text) && !name.is_object_of_verb())
    };
    is_secret.then(|| assigned(text, at, name))?
}

/// The first words of a text, as far as they are plain ones.
fn first_words(text: &str) -> &str {
    let plain = text.split(' ').take(3).take_while(|word| is_plain(word));
    let length: usize = plain.map(|word| word.len() + 1).sum();
    &text[..length.min(text.len())]
}

/// Whether it could be a word of a sentence.
fn is_plain(word: &str) -> bool {
    let is_in_word = |c: char| c.is_alphabetic() || c == '\'';
    let has_one_case = !word.chars().skip(1).any(char::is_uppercase) || word.len() <= 5;
    word.chars().all(is_in_word) && has_one_case && (word.len() < 20 || !word.is_ascii())
}

/// Whether it is a status, a path, a format's name or an error's code, such as `invalid_grant`.
fn is_diagnosis(word: &str) -> bool {
    let stem = word.trim_end_matches(|c: char| c.is_ascii_digit() || c == '-');
    let is_code = word.bytes().all(|byte| byte.is_ascii_alphabetic() || b"_-".contains(&byte))
        && word.matches('-').count() < 2
        && words::split(word).all(|part| part.len() > 1);
    word.len() <= 3 && word.bytes().any(|byte| !byte.is_ascii_alphabetic())
        || ["/", "./", "~/"].iter().any(|start| word.starts_with(start))
            && word.contains(['.', '_'])
        || word.starts_with('/') && !word.contains(char::is_uppercase)
        || NUMBERED_NAMES.has(stem) && word.len() - stem.len() <= 4
        || is_code && tells_of_fault(word)
}

/// Whether a word in a sentence looks generated.
pub(super) fn looks_random(word: &str) -> bool {
    let has = |is_of_kind: fn(&u8) -> bool| word.as_bytes().iter().any(is_of_kind);
    let is_token = word
        .trim_end_matches('=')
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-_.+/~!".contains(&byte));
    let has_parts = word.trim_end_matches('-').matches(['-', '_']).count() >= 2;
    is_token
        && word.len() >= 8
        && has(u8::is_ascii_alphabetic)
        && (has(u8::is_ascii_digit) || has_parts)
        && !is_diagnosis(word)
}

fn is_secret(value: &str, secrecy: Secrecy) -> bool {
    let is_number = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let is_sql_parameter =
        value.len() <= 3 && value.strip_prefix(['$', '?']).is_some_and(is_number);
    !(value.is_empty() || is_sql_parameter || is_harmless(value, secrecy))
}

/// Whether a value under a secret name only says that there is a secret, or how many.
pub(super) fn is_harmless(value: &str, secrecy: Secrecy) -> bool {
    NO_SECRET.has(value)
        || secrecy == Secrecy::UnlessNumber && value.len() < 10 && value.parse::<f64>().is_ok()
}

/// The inside of the string at `at`, which may have a prefix as `b"…"` and SQL's `E'…'` do.
pub(super) fn quoted(text: &str, at: usize) -> Option<Range<usize>> {
    let prefix = usize::from(matches!(byte(text, at), b'b' | b'E' | b'N'));
    string(text, at + prefix).map(|(inside, _)| inside)
}

fn bracket(text: &str, at: usize) -> Option<usize> {
    matches!(byte(text, at), b'(' | b'[' | b'{').then_some(at).or(bracket_after_name(text, at))
}

/// Where an unquoted value ends. A sign in the middle of it is taken for part of a password.
pub(super) fn bare_end(text: &str, mut at: usize) -> usize {
    // A breadcrumb is scrubbed twice.
    if text[at..].starts_with(FILTERED) {
        at += FILTERED.len();
    }
    loop {
        at = skip(text, at, |byte| byte > b' ' && !b",;&?)]}\"'`\\<".contains(&byte));
        if is_line_end(text, at) || byte(text, at) <= b' ' || byte(text, at) == b'"' {
            return at;
        }
        let next = skip(text, at + 1, |byte| is_letter(byte) || b"_-.!@#$%^*".contains(&byte));
        // A connection string has names such as `User Id`.
        let is_spaced_name = byte(text, at) == b';'
            && byte(text, at + 1).is_ascii_uppercase()
            && byte(text, next) == b' ';
        let sign = byte(text, skip(text, next, |byte| byte == b' '));
        let is_next_pair = is_spaced_name || matches!(sign, b'=' | b':' | b'[');
        if is_next_pair || !text.as_bytes()[at + 1..next].iter().any(|&byte| is_letter(byte)) {
            return at;
        }
        at = next;
    }
}

/// The end of a header's value of several words: `Bearer x`, `Digest a="b", c="d"` or `a=b; c=d`.
fn credentials_end(text: &str, first: Range<usize>, name: &Name<'_>) -> Option<usize> {
    let pair_at = |at: usize| {
        let end = skip(text, at, |byte| is_letter(byte) || b"_-.".contains(&byte));
        (end > at && byte(text, end) == b'=').then_some(end + 1)
    };
    let (mut at, separator) = if byte(text, first.end) == b' ' && SCHEMES.has(&text[first.clone()])
    {
        (first.end + 1, b',')
    } else if const { Words::new("cookie cookies") }.has_any(name.text)
        && pair_at(first.start).is_some()
    {
        (first.start, b';')
    } else {
        return None;
    };
    loop {
        let value = pair_at(at).filter(|&value| quote_end(text, value).is_some());
        let value =
            value.filter(|&value| is_letter(byte(text, quote_end(text, value).unwrap_or(0))));
        let end = match value.and_then(|value| string(text, value)) {
            Some((_, end)) => end,
            None => skip(text, at, |byte| {
                byte > b' ' && byte != separator && !b"\"'\\,)}".contains(&byte)
            }),
        };
        at = skip(text, (end + 1).min(text.len()), |byte| byte == b' ');
        if byte(text, end) != separator || pair_at(at).is_none() {
            return Some(end);
        }
    }
}

/// In a connection string, a value with spaces runs to the next `;`.
fn phrase_end(text: &str, word_end: usize, name: &Name<'_>) -> Option<usize> {
    let is_listed = name.before.trim_end_matches(' ').ends_with(';');
    let end = is_listed.then(|| skip(text, word_end, |byte| !b";=:\n\"".contains(&byte)))?;
    (byte(text, end) == b';').then_some(end)
}
