//! Replaces secrets with `[Filtered]`, by key and by pattern.
//!
//! A key is secret when its last words spell a denied one: `db_password` and `accessToken` are,
//! `author`, `cache_key` and `token_count` are not.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::config::{Patterns, Settings};
use crate::protocol::common::Common;
use crate::protocol::event::Event;
use crate::protocol::span::Span;
use crate::protocol::value::{Map, Value};

pub(crate) const FILTERED: &str = "[Filtered]";

const SECRET_KEYS: &str = "password password_hash password_confirmation passwd passphrase pwd \
    secret secret_key api_key access_key private_key auth authorization credentials token jwt \
    bearer cookie cookies session session_id phpsessid connect.sid csrf xsrf";
const PERSONAL_KEYS: &str = "x_forwarded_for x_real_ip ip_address remote_addr client_ip";

/// Only this much of a key's end is compared.
const MAX_KEY: usize = 64;

#[derive(Debug)]
pub(crate) struct Scrubber {
    /// In lower case, without separators.
    keys: BTreeSet<Vec<u8>>,
    /// For each last letter of a key, a bit for each letter before it. Most names end otherwise.
    endings: [u32; 256],
    values: Patterns,
}

impl Scrubber {
    pub(crate) fn new(settings: &Settings) -> Self {
        let mut keys: Vec<&str> = match &settings.scrub_keys {
            Some(keys) => keys.iter().map(String::as_str).collect(),
            None => SECRET_KEYS.split_whitespace().collect(),
        };
        keys.extend(settings.extra_scrub_keys.iter().map(String::as_str));
        keys.extend(PERSONAL_KEYS.split(' ').filter(|_| !settings.send_default_pii));
        let letters =
            |key: &str| key.to_ascii_lowercase().bytes().filter(|&b| is_letter(b)).collect();
        let keys: BTreeSet<Vec<u8>> = keys.into_iter().map(letters).collect();
        let mut endings = [0; 256];
        for key in &keys {
            match key[..] {
                [.., before, last] => endings[usize::from(last)] |= 1 << (before % 32),
                [only] => endings[usize::from(only)] = u32::MAX,
                [] => {}
            }
        }
        Self { keys, endings, values: settings.scrub_values.clone() }
    }

    pub(crate) fn is_secret(&self, key: &str) -> bool {
        let key = key.as_bytes();
        let (mut tail, mut start) = ([0; MAX_KEY], MAX_KEY);
        for (index, &byte) in key.iter().enumerate().rev().filter(|(_, byte)| is_letter(**byte)) {
            let lower = byte.to_ascii_lowercase();
            let is_unknown_ending =
                || self.endings[usize::from(tail[MAX_KEY - 1])] & 1 << (lower % 32) == 0;
            if start == 0 || start == MAX_KEY - 1 && is_unknown_ending() {
                return false;
            }
            start -= 1;
            tail[start] = lower;
            let starts_word = key[..index].last().is_none_or(|&before| {
                let ends_acronym = key.get(index + 1).is_some_and(u8::is_ascii_lowercase);
                !is_letter(before)
                    || byte.is_ascii_uppercase() && (!before.is_ascii_uppercase() || ends_acronym)
            });
            if starts_word && self.keys.contains(&tail[start..]) {
                return true;
            }
        }
        false
    }

    /// Applies the patterns, and finds secret keys inside `Debug` output, JSON and URLs.
    pub(crate) fn text(&self, text: &mut String) {
        let mut from = 0;
        while let Some(found) =
            text.as_bytes()[from..].iter().position(|byte| matches!(byte, b':' | b'='))
        {
            let at = from + found;
            from = at + 1;
            if let Some(secret) = url_password(text, at).or_else(|| self.secret_value(text, at)) {
                from = secret.start + FILTERED.len();
                text.replace_range(secret, FILTERED);
            }
        }
        if let Cow::Owned(replaced) = self.values.replace_all(text, FILTERED) {
            *text = replaced;
        }
    }

    /// The value after the `:` or `=` at `at`, if the key before it is secret. Prose such as
    /// `invalid token: expired` is left alone.
    fn secret_value(&self, text: &str, at: usize) -> Option<Range<usize>> {
        let after = &text[at + 1..];
        if after.starts_with([':', '=']) {
            return None;
        }
        let before = text[..at].trim_end_matches([' ', '"', '\\']);
        let is_key_char = |byte: &u8| is_letter(*byte) || b"_-.".contains(byte);
        let key =
            before.get(before.len() - before.bytes().rev().take_while(is_key_char).count()..)?;
        if !self.is_secret(key) {
            return None;
        }
        let value = after.trim_start_matches(' ');
        let value = value.strip_prefix("Some(").unwrap_or(value);
        let start = text.len() - value.len();
        let is_assigned = text.as_bytes()[at] == b'=' && !after.starts_with(' ');
        let is_header = key.to_ascii_lowercase().ends_with("authorization")
            && value.split_once(' ').is_some_and(|(word, _)| is_auth_scheme(word));
        let range = match ["\"", "\\\"", "'"].into_iter().find(|quote| value.starts_with(quote)) {
            Some(quote) => start + quote.len()..start + closing_quote(value, quote),
            None if is_assigned || before.contains('{') || is_header => {
                start..start + bare_end(value)
            }
            None => return None,
        };
        (!range.is_empty() && &text[range.clone()] != "None").then_some(range)
    }

    pub(crate) fn entry(&self, key: &str, value: &mut Value) {
        if self.is_secret(key) { *value = FILTERED.into() } else { self.value(value) }
    }

    pub(crate) fn value(&self, value: &mut Value) {
        match value {
            Value::String(text) => self.text(text),
            Value::Array(items) => items.iter_mut().for_each(|item| self.value(item)),
            Value::Object(map) => self.map(map),
            Value::Integer(number)
                if !self.values.is_empty() && self.values.matches(&number.to_string()) =>
            {
                *value = FILTERED.into();
            }
            _ => {}
        }
    }

    pub(crate) fn map(&self, map: &mut Map) {
        map.iter_mut().for_each(|(key, value)| self.entry(key, value));
    }

    fn tags(&self, tags: &mut BTreeMap<String, String>) {
        for (key, value) in tags {
            if self.is_secret(key) { FILTERED.clone_into(value) } else { self.text(value) }
        }
    }

    /// The user is left alone: it is only ever set on purpose.
    pub(crate) fn common(&self, common: &mut Common) {
        self.tags(&mut common.tags);
        self.map(&mut common.contexts);
        self.map(&mut common.request);
    }

    pub(crate) fn span(&self, span: &mut Span) {
        self.text(&mut span.name);
        self.map(&mut span.data);
        self.tags(&mut span.tags);
    }

    pub(crate) fn event(&self, event: &mut Event) {
        self.common(&mut event.common);
        self.map(&mut event.extra);
        let texts =
            event.message.iter_mut().chain(&mut event.transaction).chain(&mut event.fingerprint);
        texts.for_each(|text| self.text(text));
        event.exceptions.iter_mut().for_each(|exception| self.text(&mut exception.message));
        for crumb in &mut event.breadcrumbs {
            self.text(&mut crumb.message);
            self.map(&mut crumb.data);
        }
        // A flag's name tells of a feature, such as `new_auth`, and not of a secret.
        event.flags.iter_mut().for_each(|(_, value)| self.value(value));
    }
}

fn is_letter(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || !byte.is_ascii()
}

/// In an `Authorization` value, the secret follows such a word.
fn is_auth_scheme(word: &str) -> bool {
    ["basic", "bearer", "token"].iter().any(|scheme| word.eq_ignore_ascii_case(scheme))
}

/// What follows the user name in `scheme://user:password@host`, or all of a lone key before the
/// `@`, as in a DSN. `at` is the scheme's colon.
fn url_password(text: &str, at: usize) -> Option<Range<usize>> {
    let authority = text[at..].strip_prefix("://")?.split(['/', ' ', '"', '\n', '?']).next()?;
    let credentials = &authority[..authority.rfind('@')?];
    Some(at + 3 + credentials.find(':').map_or(0, |colon| colon + 1)..at + 3 + credentials.len())
}

/// Where the text that `quote` opened ends; the end of `value` if it was cut short.
fn closing_quote(value: &str, quote: &str) -> usize {
    let is_closing = |at: &usize| {
        let backslashes = value[quote.len()..*at].bytes().rev().take_while(|&b| b == b'\\').count();
        backslashes % (2 * quote.len()) == 0
    };
    let mut quotes = value.match_indices(quote).skip(1).map(|(at, _)| at);
    quotes.find(is_closing).unwrap_or(value.len())
}

/// Where an unquoted value ends. Brackets that it opens belong to it.
fn bare_end(value: &str) -> usize {
    let mut depth = 0usize;
    for (at, byte) in value.bytes().enumerate() {
        match byte {
            b'(' | b'[' | b'{' => depth += 1,
            b')' | b']' | b'}' if depth > 0 => depth -= 1,
            b' ' if value[at..].starts_with(" {") || is_auth_scheme(&value[..at]) => {}
            b')' | b']' | b'}' | b' ' | b',' | b';' | b'&' | b'"' | b'\n' if depth == 0 => {
                return at;
            }
            _ => {}
        }
    }
    value.len()
}
