//! Logs and metrics: events that are sent in batches, with their context as attributes.

use std::sync::Arc;

use super::Client;
use super::batches::{BatchEntry, Charged};
use super::enrich::{add_attributes, scrub_attributes};
use super::hooks::run_hooks;
use super::snapshot::ContextSnapshot;
use crate::context::{Entries, Field, Fields, Role, Roles, SourceLocation};
use crate::protocol::unit::known_unit;
use crate::protocol::{BatchKind, Level, Log, Map, Metric, MetricKind, Reason, Timestamp};
use crate::sys::diagnostics::WarnOnce;

/// An event as it was captured.
pub(crate) struct CapturedRecord {
    pub(crate) timestamp: Timestamp,
    pub(crate) level: Level,
    pub(crate) location: SourceLocation,
    pub(crate) fields: Fields,
    pub(crate) snapshot: ContextSnapshot,
}

impl CapturedRecord {
    pub(crate) fn size(&self) -> usize {
        size_of::<Self>() + self.fields.size() + self.snapshot.span_fields.size()
    }
}

pub(crate) struct TelemetryPipeline<'a>(pub(crate) &'a Arc<Client>);

impl TelemetryPipeline<'_> {
    /// `size` is roughly the record's, for counting one that is never built.
    pub(crate) fn capture_log(&self, size: usize, record: impl FnOnce() -> CapturedRecord) {
        if self.admits(BatchKind::Log, 1, size) {
            let entry = LogEntry { client: self.0.clone(), record: record() };
            self.0.buffers.add_to_batch((BatchKind::Log, None), entry);
        }
    }

    /// Makes a metric of each of the event's `count` metric fields.
    pub(crate) fn capture_metrics(
        &self,
        count: usize,
        size: usize,
        record: impl FnOnce() -> CapturedRecord,
    ) {
        if self.admits(BatchKind::Metric, count, size) {
            let record = Arc::new(record());
            for index in 0..count {
                let entry = MetricEntry { client: self.0.clone(), record: record.clone(), index };
                self.0.buffers.add_to_batch((BatchKind::Metric, None), entry);
            }
        }
    }

    fn admits(&self, kind: BatchKind, count: usize, size: usize) -> bool {
        let is_limited = self.0.destination.is_limited(kind.category());
        if is_limited {
            for (category, quantity) in
                kind.quantities(count, count * (size_of::<CapturedRecord>() + size))
            {
                self.0.destination.count_dropped(Reason::RateLimitBackoff, category, quantity);
            }
        }
        !is_limited
    }
}

/// Adds the fields of these `roles` and the tags. What is there already wins.
fn add_fields(attributes: &mut Map, fields: Entries<'_>, roles: Roles) {
    let name = |field: &Field<'_>| match field.role {
        Role::Tag => Some(field.key().to_owned()),
        role => roles.has(role).then(|| field.name().to_owned()),
    };
    for (name, field) in fields.filter_map(|field| Some((name(&field)?, field))) {
        attributes.entry(name).or_insert_with(|| field.value());
    }
}

struct LogEntry {
    client: Arc<Client>,
    record: CapturedRecord,
}

impl BatchEntry for LogEntry {
    fn shared_size(&self, charged: &mut Charged) -> usize {
        self.record.snapshot.shared_size(charged)
    }

    fn size(&self) -> usize {
        self.record.size()
    }

    fn encode(self: Box<Self>) -> Result<Vec<u8>, Reason> {
        let Self {
            client,
            record: CapturedRecord { timestamp, level, location, fields, snapshot },
        } = *self;
        let mut attributes = Map::from([("sentry.origin".to_owned(), "auto.log.tracing".into())]);
        location.add_to(&mut attributes);
        add_fields(&mut attributes, fields.iter(), Roles::DATA);
        add_fields(&mut attributes, snapshot.span_fields.iter(), Roles::DATA);
        add_attributes(&client, &mut attributes, &snapshot.router_scope, snapshot.scope.as_deref());
        let body = fields.get(Role::Message).or_else(|| fields.get(Role::Error));
        let log = Log {
            timestamp,
            trace_id: snapshot.position.trace_id,
            span_id: snapshot.span_id(),
            level,
            body: body.map_or_else(|| location.target.into_owned(), Field::to_text),
            attributes,
        };
        let mut log = run_hooks(&client.hooks.before_send_log, log, |hook, log| hook(log))?;
        client.scrubber.text(&mut log.body);
        scrub_attributes(&client, &mut log.attributes);
        Ok(log.fit_and_write(client.settings.normalize_depth))
    }
}

struct MetricEntry {
    client: Arc<Client>,
    record: Arc<CapturedRecord>,
    /// Which of the record's metric fields this is.
    index: usize,
}

impl BatchEntry for MetricEntry {
    fn shared_size(&self, charged: &mut Charged) -> usize {
        self.record.snapshot.shared_size(charged)
    }

    fn size(&self) -> usize {
        self.record.size()
    }

    fn encode(self: Box<Self>) -> Result<Vec<u8>, Reason> {
        let (client, CapturedRecord { timestamp, fields, snapshot, .. }) =
            (&self.client, &*self.record);
        let field = fields.iter().filter(|field| Roles::METRICS.has(field.role)).nth(self.index);
        let field = field.ok_or(Reason::InternalSdkError)?;
        let value = field.value().as_f64().or_else(|| field.text()?.parse().ok());
        let mut attributes = Map::new();
        add_fields(&mut attributes, fields.iter(), Roles::PLAIN.with(Role::Error));
        add_fields(&mut attributes, snapshot.span_fields.iter(), Roles::default());
        add_attributes(client, &mut attributes, &snapshot.router_scope, snapshot.scope.as_deref());
        let metric = Metric {
            timestamp: *timestamp,
            trace_id: snapshot.position.trace_id,
            span_id: snapshot.span_id(),
            kind: match field.role {
                Role::Counter => MetricKind::Counter,
                Role::Gauge => MetricKind::Gauge,
                _ => MetricKind::Distribution,
            },
            name: field.key().to_owned(),
            value: value.filter(|_| !field.key().is_empty()).ok_or(Reason::Invalid)?,
            unit: fields.get(Role::Unit).map(Field::to_text),
            attributes,
        };
        let mut metric =
            run_hooks(&client.hooks.before_send_metric, metric, |hook, metric| hook(metric))?;
        settle_unit(&mut metric);
        scrub_attributes(client, &mut metric.attributes);
        metric.fit_and_write(client.settings.normalize_depth).ok_or(Reason::Invalid)
    }
}

/// Spells the unit as Sentry does. One that Sentry would discard becomes the attribute `unit`.
fn settle_unit(metric: &mut Metric) {
    static UNKNOWN: WarnOnce = WarnOnce::new();
    let Some(unit) = metric.unit.take().filter(|unit| !unit.is_empty()) else { return };
    metric.unit = known_unit(&unit).map(str::to_owned);
    if metric.unit.is_none() {
        UNKNOWN.warn(format_args!(
            "Sentry does not know the unit of metric `{}`, so it is sent as the attribute `unit`; \
             use a unit of time or size, `ratio` or `percent`, or leave out `sentry.unit`",
            metric.name
        ));
        metric.attributes.entry("unit".to_owned()).or_insert(unit.into());
    }
}
