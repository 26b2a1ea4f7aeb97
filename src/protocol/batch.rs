//! The container and the typed attributes that logs, metrics and streamed spans share.

use super::envelope::Item;
use super::json::{Object, ToJson, write_object};
use super::outcome::Category;
use super::value::{Map, Value};

/// A kind of data that travels in batches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum BatchKind {
    Log,
    Metric,
    Span,
}

impl BatchKind {
    pub(crate) fn category(self) -> Category {
        match self {
            Self::Log => Category::LogItem,
            Self::Metric => Category::TraceMetric,
            Self::Span => Category::Span,
        }
    }

    /// What `count` entries of `bytes` in all stand for.
    pub(crate) fn quantities(self, count: usize, bytes: usize) -> Vec<(Category, u64)> {
        let in_bytes = match self {
            Self::Log => Some((Category::LogByte, bytes as u64)),
            Self::Metric => Some((Category::TraceMetricByte, bytes as u64)),
            Self::Span => None,
        };
        [(self.category(), count as u64)].into_iter().chain(in_bytes).collect()
    }

    /// Wraps entries that are JSON objects already.
    pub(crate) fn to_item(self, entries: &[Vec<u8>]) -> Item {
        let (kind, content_type) = match self {
            Self::Log => ("log", "application/vnd.sentry.items.log+json"),
            Self::Metric => ("trace_metric", "application/vnd.sentry.items.trace-metric+json"),
            Self::Span => ("span", "application/vnd.sentry.items.span.v2+json"),
        };
        let payload = [br#"{"version":2,"items":["#, &entries.join(&b',')[..], b"]}"].concat();
        Item::new(kind, self.quantities(entries.len(), payload.len()), &payload, |header| {
            header.field("item_count", entries.len());
            header.field("content_type", content_type);
        })
    }
}

pub(super) fn write_attributes(holder: &mut Object<'_>, attributes: &Map) {
    holder.object("attributes", |out| {
        let present = attributes.iter().filter(|(_, value)| !matches!(value, Value::Null));
        present.for_each(|(name, value)| out.entry(name, Typed(value)));
    });
}

/// A value with its type. What Sentry has no type for is sent as its JSON text.
struct Typed<'a>(&'a Value);

impl ToJson for Typed<'_> {
    fn write_json(&self, out: &mut Vec<u8>) {
        let kind = match self.0 {
            Value::Array(items) => {
                let first = items.first().and_then(primitive_type);
                first
                    .filter(|_| items.iter().all(|item| primitive_type(item) == first))
                    .and(Some("array"))
            }
            other => primitive_type(other),
        };
        write_object(out, |attribute| {
            attribute.field("type", kind.unwrap_or("string"));
            match kind {
                Some(_) => attribute.field("value", self.0),
                None => attribute.field("value", self.0.to_string()),
            }
        });
    }
}

fn primitive_type(value: &Value) -> Option<&'static str> {
    match value {
        Value::Bool(_) => Some("boolean"),
        Value::Integer(_) => Some("integer"),
        Value::Float(number) if number.is_finite() => Some("double"),
        Value::String(_) => Some("string"),
        _ => None,
    }
}
