//! Reads the TOML file, in whichever way an editor saved it.
//!
//! No message repeats a line of the file, as it may hold a key.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::document::{Entry, Node, Reader};
use super::expand::expand;
use crate::config::error::ConfigError;
use crate::config::raw::RawConfig;
use crate::config::text::{QUOTES, hide_secrets, is_blank, trim};

const MAX_FILE_BYTES: u64 = 1 << 20;

pub(super) fn read(path: &Path) -> Result<RawConfig, ConfigError> {
    let name = hide_secrets(&path.to_string_lossy());
    let text = (load(path).and_then(|bytes| decode(&bytes)))
        .map_err(|cause| ConfigError::new(cause).at(Some(&name)))?;
    let text = lower_booleans(text.replace("\r\n", "\n").replace('\r', "\n"));
    let lines = FileLines { name, line_ends: text.match_indices('\n').map(|(at, _)| at).collect() };
    let table = DeTable::parse(&text).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        let line = text.split('\n').nth(lines.line(at) - 1).unwrap_or_default();
        let cause = hide_secrets(error.message());
        ConfigError::new(format_args!("this is not valid TOML: {cause}{}", fix_for(line)))
            .at(Some(&lines.origin(at)))
    })?;
    Reader { expand }.read(&lines.entries(table.get_ref()))
}

fn load(path: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    // A pipe or a device does not say how long it is, so the limit is on what is read.
    (File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)))
        .map_err(|error| {
            format!("the configuration file cannot be read: {error}; check the path")
        })?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(
            "the file is over 1 MiB, too large for a configuration; check the path".to_owned()
        );
    }
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. A legacy code page is refused,
/// because the file does not say which one it is.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let not_text = |valid: &str| {
        format!(
            "line {} is neither UTF-8 nor UTF-16; save the file as UTF-8",
            valid.split('\n').count()
        )
    };
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        // Half a unit at the end becomes a lone surrogate, and so an error.
        let units = bytes.chunks(2).map(|pair| pair.try_into().map_or(0xd800, unit));
        let mut text = String::new();
        for c in char::decode_utf16(units) {
            let c = c.ok().filter(|&c| c != '\0').ok_or_else(|| not_text(&text))?;
            text.push(c);
        }
        Ok(text)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, ..] => utf16(u16::from_be_bytes),
        _ => (str::from_utf8(bytes).map(str::to_owned))
            .map_err(|error| not_text(&String::from_utf8_lossy(&bytes[..error.valid_up_to()]))),
    }?;
    // A failed export, or a file caught in mid-write by a reload, must not turn Sentry off.
    if trim(&text).is_empty() {
        return Err("the file is empty; if that is meant, put a `#` comment in it".to_owned());
    }
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

/// TOML knows only `true` and `false`. The parser's complaints show where `True` stands as a value.
fn lower_booleans(mut text: String) -> String {
    let (_, errors) = DeTable::parse_recoverable(&text);
    for span in errors.iter().filter_map(toml::de::Error::span) {
        if let Some(word) = text.get_mut(span)
            && (word.eq_ignore_ascii_case("true") || word.eq_ignore_ascii_case("false"))
        {
            word.make_ascii_lowercase();
        }
    }
    text
}

/// Suggests a fix for the commonest syntax errors.
fn fix_for(line: &str) -> &'static str {
    let value = line.split_once('=').map_or("", |(_, value)| value.trim());
    let is_decimal_comma = value.split_once(',').is_some_and(|(whole, fraction)| {
        whole.parse::<u64>().is_ok() && fraction.starts_with(|c: char| c.is_ascii_digit())
    });
    if line.contains(|c: char| !c.is_ascii() && QUOTES.contains(&c)) {
        "; replace the curly quotes with straight ones"
    } else if line.contains(|c: char| !c.is_ascii() && is_blank(c)) {
        "; replace the no-break or invisible space with a plain one"
    } else if line.starts_with("```") {
        "; remove the Markdown fence"
    } else if is_decimal_comma {
        "; write a number without commas, and a fraction with a point, as in 0.5"
    } else if line.contains('"') && line.contains('\\') {
        "; put text that has a `\\` in single quotes"
    } else if line.trim_start().starts_with("[routes.") && line.contains([':', '*']) {
        "; put the route's name in quotes, as in `[routes.\"billing::ledger\"]`"
    } else if value.ends_with(',') {
        "; remove the comma at the end of the line"
    } else if !value.is_empty()
        && !value.starts_with(['"', '\'', '[', '{'])
        && value.parse::<f64>().is_err()
    {
        "; put the value in quotes"
    } else {
        ""
    }
}

/// Tells which line of the file an offset lies on.
struct FileLines {
    name: String,
    line_ends: Vec<usize>,
}

impl FileLines {
    fn line(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|&end| end < offset) + 1
    }

    fn origin(&self, offset: usize) -> String {
        format!("{}, line {}", self.name, self.line(offset))
    }

    /// Lists a table's entries in the file's order.
    fn entries(&self, table: &DeTable<'_>) -> Vec<Entry> {
        let mut pairs: Vec<_> = table.iter().collect();
        pairs.sort_by_key(|(key, _)| key.span().start);
        (pairs.into_iter())
            .map(|(key, value)| Entry {
                key: key.get_ref().to_string(),
                value: self.node(value.get_ref()),
                origin: Some(self.origin(key.span().start)),
            })
            .collect()
    }

    fn node(&self, value: &DeValue<'_>) -> Node {
        match value {
            DeValue::String(text) => Node::Text(text.to_string()),
            DeValue::Integer(number) => Node::Text(
                i128::from_str_radix(number.as_str(), number.radix())
                    .map_or_else(|_| number.to_string(), |n| n.to_string()),
            ),
            DeValue::Float(number) => Node::Text(number.to_string()),
            DeValue::Boolean(value) => Node::Text(value.to_string()),
            DeValue::Datetime(time) => Node::Text(time.to_string()),
            DeValue::Array(items) => {
                Node::List(items.iter().map(|item| self.node(item.get_ref())).collect())
            }
            DeValue::Table(table) => Node::Table(self.entries(table)),
        }
    }
}
