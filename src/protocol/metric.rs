//! One measurement, linked to its trace.

use std::collections::BTreeMap;

use super::batch::write_attributes;
use super::ids::{SpanId, TraceId};
use super::json::object_bytes;
use super::limits::{MAX_ATTRIBUTES, MAX_NAME, cut, fit_map};
use super::time::Timestamp;
use super::value::{Map, Value};

/// How Sentry aggregates a metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MetricKind {
    /// Values are added up.
    Counter,
    /// Each value replaces the last.
    Gauge,
    /// Values are kept for percentiles.
    Distribution,
}

/// A metric on its way to Sentry, as `before_send_metric` sees it.
#[derive(Clone, Debug)]
pub struct Metric {
    pub(crate) timestamp: Timestamp,
    pub(crate) trace_id: TraceId,
    pub(crate) span_id: Option<SpanId>,
    pub(crate) kind: MetricKind,
    pub(crate) name: String,
    pub(crate) value: f64,
    pub(crate) unit: Option<String>,
    pub(crate) attributes: Map,
}

impl Metric {
    /// How it is aggregated.
    pub fn kind(&self) -> MetricKind {
        self.kind
    }

    accessors! {
        /// The field's name, less its prefix.
        text name, set_name: String = name;
        /// The measurement.
        copy value, set_value: f64 = value;
        /// The event's `sentry.unit`, such as `millisecond` or `byte`.
        optional unit, set_unit: String = unit;
        /// The event's other fields, and Sentry's own attributes.
        borrow attributes, attributes_mut: BTreeMap<String, Value> = attributes;
    }

    /// `None` if the value is not a finite number.
    pub(crate) fn fit_and_write(mut self, depth: usize) -> Option<Vec<u8>> {
        cut(&mut self.name, MAX_NAME);
        fit_map(&mut self.attributes, depth, MAX_ATTRIBUTES);
        let kind = match self.kind {
            MetricKind::Counter => "counter",
            MetricKind::Gauge => "gauge",
            MetricKind::Distribution => "distribution",
        };
        self.value.is_finite().then(|| {
            object_bytes(|metric| {
                metric.field("timestamp", self.timestamp);
                metric.field("trace_id", self.trace_id);
                metric.optional("span_id", self.span_id);
                metric.field("type", kind);
                metric.field("name", &self.name);
                metric.field("value", self.value);
                metric.optional("unit", self.unit.as_ref());
                write_attributes(metric, &self.attributes);
            })
        })
    }
}
