//! A value as it was given, before its option has checked it.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use crate::config::patterns::REGEX_PREFIX;
use crate::config::text::{
    bracketed_entry_len, entries, hide_secrets, plain_entry_len, trim, unquote, without_comments,
};

#[derive(Clone)]
pub(crate) enum Value {
    /// Numbers and booleans are kept as text too.
    Text(String),
    List(Vec<String>),
    Pairs(Vec<(String, String)>),
    /// A path is not kept as text, because it need not be Unicode.
    Path(PathBuf),
}

impl Value {
    /// Writes text that reads back as exactly this duration.
    pub(crate) fn duration_text(duration: Duration) -> String {
        format!("{}.{:09}s", duration.as_secs(), duration.subsec_nanos())
    }

    pub(super) fn without_comments(self) -> Self {
        match self {
            Self::Text(text) => Self::Text(without_comments(&text)),
            Self::List(list) => {
                Self::List(list.iter().map(|text| without_comments(text)).collect())
            }
            other => other,
        }
    }

    pub(super) fn is_blank(&self) -> bool {
        match self {
            Self::Text(text) => unquote(text).is_empty(),
            Self::Path(path) => path.as_os_str().is_empty(),
            Self::List(_) | Self::Pairs(_) => false,
        }
    }

    pub(super) fn text(&self) -> Result<&str, String> {
        match self {
            Self::Text(text) => Ok(unquote(text)),
            _ => Err("takes one value, not a list or a table".to_owned()),
        }
    }

    /// Gives a list's entries. One text holds them as a JSON array, or between commas.
    pub(in crate::config) fn list(&self) -> Result<Vec<String>, String> {
        let mut list = match self {
            Self::List(list) => list.clone(),
            Self::Text(text) => serde_json::from_str(unquote(text)).unwrap_or_else(|_| {
                entries(unquote(text), entry_len).map(|entry| unquote(entry).to_owned()).collect()
            }),
            _ => return Err("takes a list, such as `[\"a\", \"b\"]`".to_owned()),
        };
        // An empty pattern would match everything.
        list.retain(|entry| !trim(entry).is_empty());
        Ok(list)
    }
}

/// The comma in `regex:\d{1,3}` does not end the entry.
fn entry_len(text: &str) -> usize {
    if text.starts_with(REGEX_PREFIX) { bracketed_entry_len(text) } else { plain_entry_len(text) }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => hide_secrets(text).fmt(f),
            Self::List(list) => {
                f.debug_list().entries(list.iter().map(|e| hide_secrets(e))).finish()
            }
            Self::Pairs(pairs) => f
                .debug_map()
                .entries(pairs.iter().map(|(k, v)| (hide_secrets(k), hide_secrets(v))))
                .finish(),
            Self::Path(path) => path.fmt(f),
        }
    }
}
