//! Checks the values that are words, names and lists. Each error gives the cause and the fix.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::types::{Choice, Destination};
use super::value::Value;
use crate::config::text::{quoted, trim, unquote, without_comments};
use crate::config::{dsn::Dsn, filter::Filter, patterns::Patterns, table};

const SPOTLIGHT_URL: &str = "http://localhost:8969/stream";
/// Sentry removes these from an event's tags.
const RESERVED_TAGS: [&str; 6] = ["release", "dist", "environment", "user", "filename", "function"];

pub(super) fn text(value: &Value) -> Result<String, String> {
    value.text().map(str::to_owned)
}

/// Reads an option that is a list in one text, but may also be written as a real list.
fn join(value: &Value, separator: &str) -> Result<String, String> {
    match value {
        Value::List(list) => Ok(list.join(separator)),
        _ => text(value),
    }
}

pub(super) fn joined(value: &Value) -> Result<String, String> {
    join(value, ",")
}

pub(super) fn destination(value: &Value) -> Result<Destination, String> {
    let text = join(value, "|")?;
    if text.eq_ignore_ascii_case("off") {
        return Ok(Destination::Off);
    } else if text.eq_ignore_ascii_case("inherit") {
        return Ok(Destination::Inherit);
    } else if text.starts_with('$') {
        let cause = "a variable was not expanded; give the DSN, or write `${NAME}` in a file";
        return Err(cause.to_owned());
    }
    let parts = text.split('|').map(unquote).filter(|part| !part.is_empty());
    let mut dsns = parts.map(Dsn::parse).collect::<Result<Vec<_>, _>>()?;
    dsns.sort();
    dsns.dedup();
    Ok(Destination::Dsns(dsns))
}

pub(super) fn targets(value: &Value) -> Result<Vec<String>, String> {
    value.list()?.iter().map(|target| table::normalise(target)).collect()
}

pub(super) fn boolean(value: &Value) -> Result<bool, String> {
    let text = value.text()?;
    match text.to_ascii_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "on" | "1" | "enabled" => Ok(true),
        "false" | "f" | "no" | "n" | "off" | "0" | "disabled" => Ok(false),
        _ => Err(format!("{} is not a boolean; write `true` or `false`", quoted(text))),
    }
}

pub(super) fn choice<C: Choice>(value: &Value) -> Result<C, String> {
    let text = value.text()?;
    let found = C::ALL.iter().find(|choice| choice.to_string().eq_ignore_ascii_case(text));
    found.copied().ok_or_else(|| {
        let words: Vec<String> = C::ALL.iter().map(|choice| format!("`{choice}`")).collect();
        format!("{} is not known; write {}", quoted(text), words.join(" or "))
    })
}

pub(super) fn filter(value: &Value) -> Result<Filter, String> {
    Filter::parse(&joined(value)?)
}

/// Checks that the text is one line, and short enough for Sentry to keep whole.
fn line(text: &str, max_chars: usize) -> Result<String, String> {
    if text.chars().count() > max_chars {
        Err(format!(
            "{} is too long for Sentry; shorten it to {max_chars} characters",
            quoted(text)
        ))
    } else if text.contains(char::is_control) {
        Err(format!("{} has a tab, a line break or the like in it; remove that", quoted(text)))
    } else {
        Ok(text.to_owned())
    }
}

/// Checks a name that Sentry puts in its URLs. Sentry discards one that does not fit there.
fn url_name(value: &Value, max_chars: usize, reserved: &str) -> Result<String, String> {
    let text = value.text()?;
    if text.contains(['/', '\\']) {
        Err(format!("Sentry discards {} for the slash in it; write `-` there", quoted(text)))
    } else if [".", "..", reserved].iter().any(|name| name.eq_ignore_ascii_case(text)) {
        Err(format!("Sentry reserves {}; choose another name", quoted(text)))
    } else {
        line(text, max_chars)
    }
}

pub(super) fn release(value: &Value) -> Result<String, String> {
    url_name(value, 200, "latest")
}

pub(super) fn environment(value: &Value) -> Result<String, String> {
    url_name(value, 64, "none")
}

pub(super) fn dist(value: &Value) -> Result<String, String> {
    let dist = line(value.text()?, 64)?;
    if !dist.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c)) {
        return Err(format!(
            "Sentry discards {}; use only letters, digits and `_.-`",
            quoted(&dist)
        ));
    }
    Ok(dist)
}

pub(super) fn server_name(value: &Value) -> Result<Option<String>, String> {
    Ok(Some(line(value.text()?, 200)?).filter(|name| !name.is_empty()))
}

pub(super) fn org_id(value: &Value) -> Result<String, String> {
    let text = value.text()?;
    if !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(format!(
            "{} is not a number; for the host `o123.ingest.sentry.io`, write 123",
            quoted(text)
        ));
    }
    Ok(text.to_owned())
}

pub(super) fn tags(tags: &mut BTreeMap<String, String>, value: &Value) -> Result<(), String> {
    let split = |entry: &String| match entry.split_once('=') {
        Some((key, value)) => Ok((key.to_owned(), unquote(value).to_owned())),
        None => Err(format!("{} has no value; write `key=value`", quoted(entry))),
    };
    let pairs = match value {
        Value::Pairs(pairs) => pairs.clone(),
        Value::Text(text) if unquote(text).starts_with('{') => json_pairs(unquote(text))
            .ok_or(r#"this is not a flat JSON object; write one such as `{"team": "pay"}`"#)?,
        _ => value.list()?.iter().map(split).collect::<Result<_, _>>()?,
    };
    for (key, value) in pairs {
        let key = line(trim(&key), 200)?;
        if key.is_empty() || !key.chars().all(|c| c.is_ascii_alphanumeric() || "_.:-".contains(c)) {
            return Err(format!(
                "{} is not a tag's key; use only letters, digits and `_.:-`",
                quoted(&key)
            ));
        } else if RESERVED_TAGS.contains(&key.as_str()) {
            return Err(format!("Sentry reserves the tag `{key}`; choose another key"));
        }
        match line(trim(&value), 200)? {
            value if value.is_empty() => tags.remove(&key),
            value => tags.insert(key, value),
        };
    }
    Ok(())
}

/// Reads a JSON object of plain values, which a comment may follow. A null becomes empty text.
fn json_pairs(text: &str) -> Option<Vec<(String, String)>> {
    use serde_json::Value as Json;

    let mut objects = serde_json::Deserializer::from_str(text).into_iter();
    let object: BTreeMap<String, Json> = objects.next()?.ok()?;
    let pairs = object.into_iter().map(|(key, value)| match value {
        Json::Null => Some((key, String::new())),
        Json::String(text) => Some((key, text)),
        Json::Bool(_) | Json::Number(_) => Some((key, value.to_string())),
        Json::Array(_) | Json::Object(_) => None,
    });
    without_comments(&text[objects.byte_offset()..]).is_empty().then(|| pairs.collect())?
}

pub(super) fn words(value: &Value) -> Result<Vec<String>, String> {
    Ok(value.list()?.iter().map(|word| trim(word).to_owned()).collect())
}

pub(super) fn more_words(list: &mut Vec<String>, value: &Value) -> Result<(), String> {
    words(value).map(|words| list.extend(words))
}

pub(super) fn modules(value: &Value) -> Result<Vec<String>, String> {
    Ok(words(value)?.iter().map(|module| module.replace('-', "_")).collect())
}

pub(super) fn patterns(value: &Value) -> Result<Patterns, String> {
    let mut patterns = Patterns::default();
    more_patterns(&mut patterns, value).map(|()| patterns)
}

pub(super) fn more_patterns(patterns: &mut Patterns, value: &Value) -> Result<(), String> {
    value.list()?.iter().try_for_each(|pattern| patterns.add(pattern))
}

/// The path is made absolute now, as the program may change its working directory later.
pub(super) fn path(value: &Value) -> Result<PathBuf, String> {
    let path = match value {
        Value::Path(path) => path.clone(),
        _ => match value.text()? {
            text if text.contains(char::is_control) => {
                let fix = "in a file, put a Windows path in single quotes";
                return Err(format!("{} has a control character in it; {fix}", quoted(text)));
            }
            text if text.starts_with("~/") => {
                return Err(format!(
                    "the `~` in {} is not expanded; write the whole path",
                    quoted(text)
                ));
            }
            text => text.into(),
        },
    };
    Ok(std::path::absolute(&path).unwrap_or(path))
}

/// `true` keeps a URL that an earlier source gave.
pub(super) fn spotlight(url: &mut Option<String>, value: &Value) -> Result<(), String> {
    let text = value.text()?;
    *url = match (boolean(value), text.split_once("://")) {
        (Ok(is_on), _) => is_on.then(|| url.take().unwrap_or_else(|| SPOTLIGHT_URL.to_owned())),
        (_, Some((scheme, rest)))
            if matches!(scheme.to_ascii_lowercase().as_str(), "http" | "https")
                && rest.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '[')
                && rest.chars().all(|c| c.is_ascii_graphic() && c != '@') =>
        {
            let rest = rest.trim_end_matches('/');
            let path = if rest.contains('/') { "" } else { "/stream" };
            Some(format!("{}://{rest}{path}", scheme.to_ascii_lowercase()))
        }
        _ => {
            return Err(format!(
                "{} is not understood; write `true`, or a URL like `{SPOTLIGHT_URL}`",
                quoted(text)
            ));
        }
    };
    Ok(())
}
