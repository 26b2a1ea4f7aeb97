//! The headers that carry a trace between processes, and the sampling context inside them.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::ids::{SpanId, TraceId};
use super::json::ToJson;
use super::limits::{MAX_NAME, cut_copy};

/// The W3C limits of a `baggage` header.
pub(crate) const MAX_BAGGAGE_BYTES: usize = 8192;
const MAX_BAGGAGE_ENTRIES: usize = 64;

/// The span in another process that a request came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RemoteParent {
    pub(crate) trace_id: TraceId,
    pub(crate) span_id: SpanId,
    /// `None` leaves the decision to the receiver.
    pub(crate) sampled: Option<bool>,
}

impl RemoteParent {
    pub(crate) fn from_sentry_trace(header: &str) -> Option<Self> {
        let mut parts = header.trim().splitn(3, '-');
        let (trace_id, span_id) = (TraceId::parse(parts.next()?)?, SpanId::parse(parts.next()?)?);
        let sampled = match parts.next() {
            None | Some("") => None,
            Some("1") => Some(true),
            Some("0") => Some(false),
            Some(_) => return None,
        };
        Some(Self { trace_id, span_id, sampled })
    }

    pub(crate) fn from_traceparent(header: &str) -> Option<Self> {
        let (ids, flags) = header.trim().strip_prefix("00-")?.rsplit_once('-')?;
        let is_flags = flags.len() == 2 && flags.bytes().all(|byte| byte.is_ascii_hexdigit());
        let flags = u8::from_str_radix(flags, 16).ok().filter(|_| is_flags)?;
        let parent = Self::from_sentry_trace(ids).filter(|_| ids.len() == 49)?;
        Some(Self { sampled: Some(flags & 1 == 1), ..parent })
    }

    pub(crate) fn to_sentry_trace(self) -> String {
        let flag = self.sampled.map_or("", |sampled| if sampled { "-1" } else { "-0" });
        format!("{}-{}{flag}", self.trace_id, self.span_id)
    }

    pub(crate) fn to_traceparent(self) -> String {
        format!("00-{}-{}-0{}", self.trace_id, self.span_id, u8::from(self.sampled == Some(true)))
    }
}

/// The dynamic sampling context: what the head of a trace tells everyone else about it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Dsc(BTreeMap<String, String>);

impl Dsc {
    /// Takes Sentry's well-formed entries from a `baggage` header; `None` if the header is oversized.
    pub(crate) fn from_baggage(header: &str) -> Option<Self> {
        let entry = |entry: &str| {
            let (key, value) = entry.split(';').next()?.split_once('=')?;
            let key = key.trim().strip_prefix("sentry-")?;
            let is_token =
                key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
            is_token.then(|| (key.to_owned(), percent_decode(value.trim())))
        };
        let entries = header.split(',').filter_map(entry).take(MAX_BAGGAGE_ENTRIES);
        if header.len() > MAX_BAGGAGE_BYTES {
            return None;
        }
        let mut entries: BTreeMap<_, _> = entries.collect();
        // Relay reads both names into one field, and refuses to be given it twice.
        if let Some(name) = entries.remove("segment_name") {
            entries.entry("transaction".to_owned()).or_insert(name);
        }
        let checked = |(key, value): (String, _)| accepted(&key, value).map(|value| (key, value));
        Some(Self(entries.into_iter().filter_map(checked).collect()))
    }

    /// Roughly the bytes that it holds.
    pub(crate) fn size(&self) -> usize {
        self.0.iter().map(|(key, value)| 160 + key.capacity() + value.capacity()).sum()
    }

    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }

    /// The number under `key`, if it lies from 0 to 1.
    pub(crate) fn fraction(&self, key: &str) -> Option<f64> {
        fraction(self.get(key)?)
    }

    pub(crate) fn set(&mut self, key: &str, value: Option<impl ToString>) {
        match value {
            Some(value) => self.0.insert(key.to_owned(), value.to_string()),
            None => self.0.remove(key),
        };
    }

    pub(crate) fn to_baggage(&self) -> String {
        // Encoding can make a header that arrived within the limit outgrow it: ours go first.
        const NEEDED: [&str; 6] =
            ["trace_id", "public_key", "sample_rand", "sample_rate", "sampled", "org_id"];
        let mut entries: Vec<_> = self.0.iter().collect();
        entries.sort_by_key(|(key, _)| !NEEDED.contains(&key.as_str()));
        let mut header = String::new();
        for (key, value) in entries {
            let comma = if header.is_empty() { "" } else { "," };
            let entry = format!("{comma}sentry-{key}={}", percent_encode(value));
            if header.len() + entry.len() <= MAX_BAGGAGE_BYTES {
                header.push_str(&entry);
            }
        }
        header
    }

    pub(crate) fn to_json(&self) -> Vec<u8> {
        let mut json = Vec::with_capacity(256);
        self.0.write_json(&mut json);
        json
    }
}

/// An entry's value in a form that Relay reads. One that it cannot read voids the whole context,
/// and then it drops the streamed spans that came with it.
fn accepted(key: &str, value: String) -> Option<String> {
    let has_groups = |lengths: &[usize]| {
        value.split('-').map(str::len).eq(lengths.iter().copied())
            && value.bytes().all(|byte| byte == b'-' || byte.is_ascii_hexdigit())
    };
    match key {
        "public_key" => has_groups(&[32]).then_some(value),
        "replay_id" => (has_groups(&[32]) || has_groups(&[8, 4, 4, 4, 12])).then_some(value),
        "sample_rate" | "sample_rand" => {
            let number = fraction(&value)?;
            let is_json = serde_json::from_str::<f64>(&value).is_ok();
            Some(if is_json { value } else { number.to_string() })
        }
        // Relay copies it into every span, where it takes the room of the spans themselves.
        "transaction" => Some(cut_copy(&value, MAX_NAME)),
        // The first must be an object, and the second is Relay's own to set.
        "user" | "project_id" => None,
        _ => Some(value),
    }
}

fn fraction(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number| (0.0..=1.0).contains(number))
}

fn percent_encode(text: &str) -> String {
    text.bytes().fold(String::new(), |mut out, byte| {
        let _ = match byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            true => out.write_char(byte.into()),
            false => write!(out, "%{byte:02X}"),
        };
        out
    })
}

pub(crate) fn percent_decode(text: &str) -> String {
    let mut bytes = Vec::with_capacity(text.len());
    let mut rest = text.as_bytes();
    while let Some((&first, after)) = rest.split_first() {
        let digit = |index: usize| char::from(*after.get(index)?).to_digit(16);
        let (byte, length) = match (first, digit(0), digit(1)) {
            (b'%', Some(high), Some(low)) => ((high * 16 + low) as u8, 3),
            _ => (first, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
