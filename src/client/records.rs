//! Logs and metrics: events that are sent in batches, with their context as attributes.

use std::borrow::Cow;
use std::sync::Arc;

use super::batches::{Batches, Entry};
use super::request::Surroundings;
use super::{Client, run_hooks};
use crate::context::fields::{Entries, Field, Fields};
use crate::context::role::{Role, Roles};
use crate::protocol::batch::BatchKind;
use crate::protocol::level::Level;
use crate::protocol::limits::prefix;
use crate::protocol::log::Log;
use crate::protocol::metric::{Metric, MetricKind};
use crate::protocol::outcome::Reason;
use crate::protocol::time::Timestamp;
use crate::protocol::value::Map;

/// Where in the program a record was made.
#[derive(Clone, Debug, Default)]
pub(crate) struct Origin {
    pub(crate) target: Cow<'static, str>,
    pub(crate) module: Option<Cow<'static, str>>,
    pub(crate) file: Option<Cow<'static, str>>,
    pub(crate) line: Option<u32>,
}

impl Origin {
    pub(crate) fn of(metadata: &'static tracing::Metadata<'static>) -> Self {
        Self {
            target: metadata.target().into(),
            module: metadata.module_path().map(Into::into),
            file: metadata.file().map(Into::into),
            line: metadata.line(),
        }
    }

    /// Copies metadata that lives no longer than its `log` record.
    pub(crate) fn copied(metadata: &tracing::Metadata<'_>) -> Self {
        let copy = |text: &str| prefix(text, 512).to_owned().into();
        Self {
            target: copy(metadata.target()),
            module: metadata.module_path().map(copy),
            file: metadata.file().map(copy),
            line: metadata.line(),
        }
    }

    fn add_to(&self, data: &mut Map) {
        data.insert("logger.name".to_owned(), self.target.as_ref().into());
        let text = [("code.module.name", &self.module), ("code.file.path", &self.file)];
        data.extend(
            text.into_iter()
                .filter_map(|(key, text)| Some((key.to_owned(), text.as_deref()?.into()))),
        );
        data.extend(self.line.map(|line| ("code.line.number".to_owned(), line.into())));
    }
}

/// An event as it was captured.
pub(crate) struct Record {
    pub(crate) timestamp: Timestamp,
    pub(crate) level: Level,
    pub(crate) origin: Origin,
    pub(crate) fields: Fields,
    pub(crate) around: Surroundings,
}

impl Record {
    pub(super) fn size(&self) -> usize {
        size_of::<Self>() + self.fields.bytes().len() + self.around.span_fields.bytes().len()
    }
}

impl Client {
    /// `size` is roughly the record's, for counting one that is never built.
    pub(crate) fn capture_log(self: &Arc<Self>, size: usize, record: impl FnOnce() -> Record) {
        if self.admits(BatchKind::Log, 1, size) {
            let entry = LogEntry { client: self.clone(), record: record() };
            Batches::add(&self.destination, (BatchKind::Log, None), Box::new(entry));
        }
    }

    /// Makes a metric of each of the event's `count` metric fields.
    pub(crate) fn capture_metrics(
        self: &Arc<Self>,
        count: usize,
        size: usize,
        record: impl FnOnce() -> Record,
    ) {
        if self.admits(BatchKind::Metric, count, size) {
            let record = Arc::new(record());
            for index in 0..count {
                let entry = MetricEntry { client: self.clone(), record: record.clone(), index };
                Batches::add(&self.destination, (BatchKind::Metric, None), Box::new(entry));
            }
        }
    }

    fn admits(&self, kind: BatchKind, count: usize, size: usize) -> bool {
        let is_limited = self.destination.is_limited(kind.category());
        if is_limited {
            for (category, quantity) in kind.quantities(count, count * (size_of::<Record>() + size))
            {
                self.destination.count_dropped(Reason::RateLimitBackoff, category, quantity);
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
    record: Record,
}

impl Entry for LogEntry {
    fn size(&self) -> usize {
        self.record.size()
    }

    fn encode(self: Box<Self>) -> Result<Vec<u8>, Reason> {
        let Self { client, record: Record { timestamp, level, origin, fields, around } } = *self;
        let mut attributes = Map::from([("sentry.origin".to_owned(), "auto.log.tracing".into())]);
        origin.add_to(&mut attributes);
        add_fields(&mut attributes, fields.iter(), Roles::DATA);
        add_fields(&mut attributes, around.span_fields.iter(), Roles::DATA);
        client.add_attributes(&mut attributes, &around.router_scope, around.scope.as_deref());
        let body = fields.get(Role::Message).or_else(|| fields.get(Role::Error));
        let log = Log {
            timestamp,
            trace_id: around.position.trace_id,
            span_id: around.span_id(),
            level,
            body: body.map_or_else(|| origin.target.into_owned(), Field::to_text),
            attributes,
        };
        let mut log = run_hooks(&client.hooks.before_send_log, log, |hook, log| hook(log))?;
        client.scrubber.text(&mut log.body);
        client.scrub_attributes(&mut log.attributes);
        Ok(log.fit_and_write(client.settings.normalize_depth))
    }
}

struct MetricEntry {
    client: Arc<Client>,
    record: Arc<Record>,
    /// Which of the record's metric fields this is.
    index: usize,
}

impl Entry for MetricEntry {
    fn size(&self) -> usize {
        self.record.size()
    }

    fn encode(self: Box<Self>) -> Result<Vec<u8>, Reason> {
        let (client, Record { timestamp, fields, around, .. }) = (&self.client, &*self.record);
        let field = fields.iter().filter(|field| Roles::METRICS.has(field.role)).nth(self.index);
        let field = field.ok_or(Reason::InternalSdkError)?;
        let value = field.value().as_f64().or_else(|| field.text()?.parse().ok());
        let mut attributes = Map::new();
        add_fields(&mut attributes, fields.iter(), Roles::of(&[Role::Data, Role::Error]));
        add_fields(&mut attributes, around.span_fields.iter(), Roles::default());
        client.add_attributes(&mut attributes, &around.router_scope, around.scope.as_deref());
        let metric = Metric {
            timestamp: *timestamp,
            trace_id: around.position.trace_id,
            span_id: around.span_id(),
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
        client.scrub_attributes(&mut metric.attributes);
        metric.fit_and_write(client.settings.normalize_depth).ok_or(Reason::Invalid)
    }
}
