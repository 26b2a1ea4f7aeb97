//! Cuts data to the sizes that Sentry keeps, so that the server never has to. A cut ends in `…`.

use std::collections::BTreeMap;

use super::value::{Map, Value};

pub(crate) const MAX_MESSAGE: usize = 8192;
pub(crate) const MAX_NAME: usize = 200;
/// Sentry refuses an event or transaction of more than 1 MiB.
pub(crate) const MAX_PAYLOAD: usize = 1_000_000;
/// Sentry takes 1 MiB for a log or metric, but only 12 MiB for a batch, which has up to 100.
pub(crate) const MAX_ATTRIBUTES: usize = 100_000;
pub(crate) const ELLIPSIS: &str = "…";

/// The longest start of `text` that has at most `bytes` bytes and splits no character.
#[inline]
pub(crate) fn prefix(text: &str, bytes: usize) -> &str {
    if text.len() <= bytes {
        return text;
    }
    let end = (0..=bytes).rev().find(|&end| text.is_char_boundary(end));
    &text[..end.unwrap_or_default()]
}

/// Cuts `text` to at most `chars` characters.
pub(crate) fn cut(text: &mut String, chars: usize) {
    if text.len() > chars && text.chars().nth(chars).is_some() {
        let end = text.char_indices().nth(chars.saturating_sub(1)).map_or(0, |(end, _)| end);
        text.truncate(end);
        text.push_str(ELLIPSIS);
    }
}

/// A copy of `text` that has at most `chars` characters.
pub(crate) fn cut_copy(text: &str, chars: usize) -> String {
    let mut copy = prefix(text, (chars + 1) * 4).to_owned();
    cut(&mut copy, chars);
    copy
}

/// Cuts text that Sentry also indexes as a tag, where a line break would void it.
pub(crate) fn cut_line(text: &mut String, chars: usize) {
    if text.contains(char::is_control) {
        *text = text.replace(char::is_control, " ");
    }
    if text.trim().len() != text.len() {
        *text = text.trim().to_owned();
    }
    cut(text, chars);
}

/// A tag's key or a flag's name, in the characters that Sentry allows there.
pub(crate) fn searchable_key(key: &str) -> String {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "_.:-".contains(c);
    let allowed = key.chars().take(MAX_NAME).map(|c| if is_allowed(c) { c } else { '_' });
    if key.is_empty() { "_".to_owned() } else { allowed.collect() }
}

/// Rewrites the tags that Sentry would void or remove.
pub(crate) fn fit_tags(tags: &mut BTreeMap<String, String>) {
    const RESERVED: &[&str] = &["release", "dist", "user", "filename", "function", "environment"];
    let fit = |(key, mut value): (String, String)| {
        let mut key = searchable_key(&key);
        if RESERVED.contains(&key.as_str()) {
            key.push('_');
        }
        cut_line(&mut value, MAX_NAME);
        (key, if value.is_empty() { "\"\"".to_owned() } else { value })
    };
    *tags = std::mem::take(tags).into_iter().map(fit).collect();
}

/// Cuts `map` to about `bytes` of JSON and `depth` levels, itself included. Large values give way
/// first, so that one of them does not cost the small ones beside it.
pub(crate) fn fit_map(map: &mut Map, depth: usize, bytes: usize) {
    if map.keys().any(|key| key.len() > MAX_NAME) {
        let short = |(key, value): (String, Value)| (cut_copy(&key, MAX_NAME), value);
        *map = std::mem::take(map).into_iter().map(short).collect();
    }
    map.values_mut().for_each(|value| fit_depth(value, depth.saturating_sub(1)));
    fit_entries(map, bytes);
}

/// Below `depth` levels, a list or object becomes its JSON text.
fn fit_depth(value: &mut Value, depth: usize) {
    match value {
        Value::Array(_) | Value::Object(_) if depth == 0 => *value = value.to_string().into(),
        Value::Array(items) => items.iter_mut().for_each(|item| fit_depth(item, depth - 1)),
        Value::Object(map) => map.values_mut().for_each(|item| fit_depth(item, depth - 1)),
        _ => {}
    }
}

/// The least room in which a value is still worth sending.
const MIN_SHARE: usize = 48;

fn fit_entries(map: &mut Map, bytes: usize) {
    if map_size(map) <= bytes {
        return;
    }
    let mut entries: Vec<_> = std::mem::take(map).into_iter().collect();
    entries.sort_by_cached_key(|(_, value)| size(value));
    let mut room = bytes.saturating_sub(MIN_SHARE);
    let mut left_out = 0;
    for (waiting, (key, mut value)) in (1..=entries.len()).rev().zip(entries) {
        let key_size = text_size(&key) + 2;
        fit_size(&mut value, (room / waiting).saturating_sub(key_size).max(MIN_SHARE));
        match room.checked_sub(key_size + size(&value)) {
            Some(rest) => (room, _) = (rest, map.insert(key, value)),
            None => left_out += 1,
        }
    }
    if left_out > 0 {
        map.insert(ELLIPSIS.to_owned(), format!("{left_out} more").into());
    }
}

/// Cuts `value` to about `bytes` of JSON.
pub(crate) fn fit_size(value: &mut Value, bytes: usize) {
    if size(value) <= bytes {
        return;
    }
    let mut room = bytes.saturating_sub(12);
    let mut spend = |cost: usize| room.checked_sub(cost).map(|rest| room = rest).is_some();
    match value {
        Value::String(text) => {
            let end = text.bytes().take_while(|&byte| spend(escaped_size(byte))).count();
            *text = prefix(text, end).to_owned() + ELLIPSIS;
        }
        Value::Array(items) => {
            items.iter_mut().for_each(|item| fit_size(item, (bytes / 2).max(MIN_SHARE)));
            items.truncate(items.iter().take_while(|item| spend(size(item) + 1)).count());
            items.push(ELLIPSIS.into());
        }
        Value::Object(map) => fit_entries(map, bytes),
        _ => {}
    }
}

/// An upper bound on the size of a value's JSON.
pub(crate) fn size(value: &Value) -> usize {
    match value {
        Value::Null | Value::Bool(_) => 5,
        Value::Integer(number) => 2 + number.unsigned_abs().checked_ilog10().unwrap_or(0) as usize,
        Value::Float(_) => 24,
        Value::String(text) => text_size(text),
        Value::Array(items) => 2 + items.iter().map(|item| size(item) + 1).sum::<usize>(),
        Value::Object(map) => map_size(map),
    }
}

pub(crate) fn map_size(map: &Map) -> usize {
    2 + map.iter().map(|(key, value)| text_size(key) + size(value) + 2).sum::<usize>()
}

fn text_size(text: &str) -> usize {
    2 + text.bytes().map(escaped_size).sum::<usize>()
}

fn escaped_size(byte: u8) -> usize {
    match byte {
        b'"' | b'\\' | b'\n' => 2,
        ..b' ' => 6,
        _ => 1,
    }
}
