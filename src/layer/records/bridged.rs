//! Reads the real metadata of a record that came from the `log` crate.
//!
//! Every version of `tracing-log` sends it in `log.*` fields. Its own `normalized_metadata` would
//! know only the records of the one version that we depend on.

use std::fmt;

use tracing::field::{Field, FieldSet, Visit};
use tracing::metadata::Kind;
use tracing::{Event, Metadata};

#[derive(Default)]
pub(crate) struct LogRecord {
    target: Option<String>,
    module: Option<String>,
    file: Option<String>,
    line: Option<u32>,
}

impl LogRecord {
    pub(crate) fn of(event: &Event<'_>) -> Option<Self> {
        event
            .metadata()
            .fields()
            .field("log.target")
            .filter(|_| event.metadata().target() == "log")?;
        let mut record = Self::default();
        event.record(&mut record);
        Some(record)
    }

    pub(crate) fn metadata(&self, event: &Event<'_>) -> Metadata<'_> {
        let (target, shared) = (self.target.as_deref().unwrap_or("log"), event.metadata());
        let fields = FieldSet::new(&["message"], shared.callsite());
        let (file, module) = (self.file.as_deref(), self.module.as_deref());
        Metadata::new(
            "log event",
            target,
            *shared.level(),
            file,
            self.line,
            module,
            fields,
            Kind::EVENT,
        )
    }
}

impl Visit for LogRecord {
    fn record_str(&mut self, field: &Field, value: &str) {
        let slot = match field.name() {
            "log.target" => &mut self.target,
            "log.module_path" => &mut self.module,
            "log.file" => &mut self.file,
            _ => return,
        };
        *slot = Some(value.to_owned());
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        if field.name() == "log.line" {
            self.line = value.try_into().ok();
        }
    }

    fn record_debug(&mut self, _: &Field, _: &dyn fmt::Debug) {}
}
