//! Sends the official SDK's logs, metrics and check-ins.

use std::time::SystemTime;

use sentry_core::protocol::{Log, LogAttribute, LogLevel, Metric, MetricType, MonitorCheckIn};

use super::caller::Owner;
use super::transactions::push;
use crate::client::snapshot::ContextSnapshot;
use crate::client::telemetry::{CapturedRecord, TelemetryPipeline};
use crate::context::{Fields, IsolationGroup, Key, Role, SourceLocation};
use crate::layer::subscriber::lookup::at_each_layer;
use crate::official::convert::{self, TRACING_ORIGIN};
use crate::official::hub;
use crate::protocol::{Category, Item, Level};

pub(super) fn capture_log(log: &Log) {
    // Our layer sees the same `tracing` event, and its filters decide about it.
    if log.attributes.get("sentry.origin").is_some_and(|origin| origin.0 == TRACING_ORIGIN) {
        return;
    }
    let level = match log.level {
        LogLevel::Trace => Level::Trace,
        LogLevel::Debug => Level::Debug,
        LogLevel::Info => Level::Info,
        LogLevel::Warn => Level::Warning,
        LogLevel::Error => Level::Error,
        LogLevel::Fatal => Level::Fatal,
    };
    let mut fields = attributes(log.attributes.iter().map(|(key, value)| (key.as_str(), value)));
    fields.push_text(&Key::new(Role::Message, "message"), &log.body);
    send(Category::LogItem, level, log.timestamp, &fields);
}

pub(super) fn capture_metric(metric: &Metric) {
    let role = match metric.r#type {
        MetricType::Counter => Role::Counter,
        MetricType::Gauge => Role::Gauge,
        _ => Role::Distribution,
    };
    let mut fields = attributes(metric.attributes.iter().map(|(key, value)| (&**key, value)));
    fields.push_float(&Key::new(role, &format!("metric.{}", metric.name)), metric.value);
    if let Ok(unit) = serde_json::to_value(&metric.unit).map(|it| it.as_str().map(str::to_owned)) {
        unit.inspect(|unit| fields.push_text(&Key::new(Role::Unit, "sentry.unit"), unit));
    }
    send(Category::TraceMetric, Level::Info, metric.timestamp, &fields);
}

fn attributes<'a>(all: impl Iterator<Item = (&'a str, &'a LogAttribute)>) -> Fields {
    let mut fields = Fields::default();
    for (key, value) in all.filter(|(key, _)| !key.starts_with("sentry.sdk.")) {
        push(&mut fields, Role::Data, key, &value.0);
    }
    fields
}

fn send(category: Category, level: Level, time: SystemTime, fields: &Fields) {
    at_each_layer(|context| {
        let (size, mut fields) = (fields.bytes().len(), fields.clone());
        let position =
            hub::current_span().and_then(|it| convert::position(&it.get_trace_context()));
        Owner::of_call(context).send(context, (category, size), move |client, call| {
            let mut snapshot: ContextSnapshot = call.snapshot;
            if client.group != IsolationGroup::SHARED {
                // The hub's scope added the user.
                fields = fields.filtered(|field| !field.name().starts_with("user."));
            } else if let Some(position) = position.filter(|_| snapshot.segment.is_none()) {
                snapshot.position = position;
            }
            let location = SourceLocation { target: "sentry".into(), ..SourceLocation::default() };
            let timestamp = convert::timestamp(time);
            let record = || CapturedRecord { timestamp, level, location, fields, snapshot };
            match category {
                Category::LogItem => TelemetryPipeline(client).capture_log(size, record),
                _ => TelemetryPipeline(client).capture_metrics(1, size, record),
            }
        });
        None::<()>
    });
}

pub(super) fn capture_check_in(check_in: &MonitorCheckIn) {
    at_each_layer(|context| {
        let mut check_in = check_in.clone();
        Owner::of_call(context).send(context, (Category::Monitor, 512), move |client, _| {
            check_in.environment.get_or_insert_with(|| client.settings.environment.clone());
            if let Ok(payload) = serde_json::to_vec(&check_in) {
                client.destination.submit_envelope(Item::single(
                    "check_in",
                    Category::Monitor,
                    &payload,
                ));
            }
        });
        None::<()>
    });
}
