//! A structured log entry.

use std::collections::BTreeMap;

use super::batch::write_attributes;
use super::ids::{SpanId, TraceId};
use super::json::object_bytes;
use super::level::Level;
use super::limits::{MAX_ATTRIBUTES, MAX_MESSAGE, cut, fit_map};
use super::time::Timestamp;
use super::value::{Map, Value};

/// A log on its way to Sentry, as `before_send_log` sees it.
#[derive(Clone, Debug)]
pub struct Log {
    pub(crate) timestamp: Timestamp,
    pub(crate) trace_id: TraceId,
    pub(crate) span_id: Option<SpanId>,
    pub(crate) level: Level,
    pub(crate) body: String,
    pub(crate) attributes: Map,
}

impl Log {
    accessors! {
        /// The severity.
        copy level, set_level: Level = level;
        /// The message.
        text body, set_body: String = body;
        /// The fields of the event and of the spans around it, and Sentry's own attributes.
        borrow attributes, attributes_mut: BTreeMap<String, Value> = attributes;
    }

    pub(crate) fn fit_and_write(mut self, depth: usize) -> Vec<u8> {
        cut(&mut self.body, MAX_MESSAGE);
        fit_map(&mut self.attributes, depth, MAX_ATTRIBUTES);
        object_bytes(|log| {
            log.field("timestamp", self.timestamp);
            log.field("trace_id", self.trace_id);
            log.optional("span_id", self.span_id);
            log.field("level", self.level.log_name());
            log.field("body", &self.body);
            write_attributes(log, &self.attributes);
        })
    }
}
