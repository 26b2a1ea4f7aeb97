//! Something that happened before an error.

use std::collections::BTreeMap;

use super::json::{ToJson, write_object};
use super::level::Level;
use super::limits::{MAX_MESSAGE, cut, fit_map};
use super::time::Timestamp;
use super::value::{Map, Value};

/// One step on the way to an error.
#[derive(Clone, Debug, PartialEq)]
pub struct Breadcrumb {
    pub(crate) timestamp: Timestamp,
    pub(crate) kind: String,
    pub(crate) category: String,
    pub(crate) level: Level,
    pub(crate) message: String,
    pub(crate) data: Map,
}

impl Breadcrumb {
    /// A breadcrumb at level `info`, dated now.
    pub fn new(category: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            timestamp: Timestamp::now(),
            kind: "default".to_owned(),
            category: category.into(),
            level: Level::Info,
            message: message.into(),
            data: Map::new(),
        }
    }

    accessors! {
        /// Sentry's `type`, which picks the icon: `log` for `tracing` events, `query`, `http`, ...
        text kind, set_kind: String = kind;
        /// Where it comes from: the target of a `tracing` event.
        text category, set_category: String = category;
        /// The severity.
        copy level, set_level: Level = level;
        /// What happened.
        text message, set_message: String = message;
        /// The fields.
        borrow data, data_mut: BTreeMap<String, Value> = data;
    }

    pub(crate) fn fit(&mut self, depth: usize) {
        cut(&mut self.kind, 128);
        cut(&mut self.category, 128);
        cut(&mut self.message, MAX_MESSAGE);
        fit_map(&mut self.data, depth.min(4), 1900);
    }
}

impl ToJson for Breadcrumb {
    fn write_json(&self, out: &mut Vec<u8>) {
        write_object(out, |crumb| {
            crumb.field("timestamp", self.timestamp);
            crumb.field("type", &self.kind);
            crumb.field("category", &self.category);
            crumb.field("level", self.level.event_name());
            crumb.optional("message", Some(&self.message).filter(|text| !text.is_empty()));
            crumb.optional("data", Some(&self.data).filter(|data| !data.is_empty()));
        });
    }
}
