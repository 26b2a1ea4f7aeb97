//! An error as it was captured, and the event that it becomes.

use std::sync::Arc;

use super::built::BuiltParts;
use super::crash::CrashDetails;
use super::recall::Recall;
use crate::client::enrich::{add_host_contexts, common_part};
use crate::client::route::Client;
use crate::client::snapshot::ContextSnapshot;
use crate::context::{Fields, Key, Report, Role, Roles, SourceLocation, conventions};
use crate::grouping;
use crate::protocol::{Event, EventId, Level, Map, Mechanism, Timestamp, Value};
use crate::sys::host;

/// What the logging call said.
pub(crate) struct CapturedError {
    pub(crate) id: EventId,
    pub(crate) timestamp: Timestamp,
    pub(crate) thread: (u32, Option<String>),
    pub(crate) level: Level,
    pub(crate) mechanism: Mechanism,
    pub(crate) location: SourceLocation,
    /// The event's fields, less the one that became the report.
    pub(crate) fields: Fields,
    pub(crate) report: Report,
    pub(crate) built: Vec<BuiltParts>,
    /// It is set if the thread was panicking.
    pub(crate) recall: Option<Arc<Recall>>,
    pub(crate) crash: Option<Box<CrashDetails>>,
}

impl CapturedError {
    /// An error that happens now, on this thread. It gets its id from its project.
    pub(crate) fn new(
        level: Level,
        mechanism: Mechanism,
        location: SourceLocation,
        fields: Fields,
        report: Report,
    ) -> Self {
        let thread = (host::thread_id(), std::thread::current().name().map(str::to_owned));
        Self {
            id: EventId::NIL,
            timestamp: Timestamp::now(),
            thread,
            level,
            mechanism,
            location,
            fields,
            report,
            built: Vec::new(),
            recall: None,
            crash: None,
        }
    }

    /// An event that was built by hand, and is captured on this thread.
    pub(crate) fn of_built(mut parts: BuiltParts, location: SourceLocation) -> Self {
        let (event, mut fields) = (&mut parts.event, Fields::default());
        if let Some(message) = event.message.take() {
            fields.push_text(&Key::new(Role::Message, "message"), &message);
        }
        let report = Report { exceptions: std::mem::take(&mut event.exceptions), backtrace: None };
        let error = Self::new(event.level, Mechanism::Direct, location, fields, report);
        Self { timestamp: event.timestamp, built: vec![parts], ..error }
    }

    /// The bytes that it holds, but for attachments.
    pub(crate) fn size(&self) -> usize {
        let built: usize = self.built.iter().map(BuiltParts::size).sum();
        self.fields.size() + self.report.size() + built
    }

    pub(crate) fn message(&self) -> Option<&str> {
        self.fields.text(Role::Message)
    }

    fn fingerprint(&self) -> Vec<String> {
        let text =
            self.fields.get(Role::Fingerprint).map(|field| field.to_text()).unwrap_or_default();
        let parts =
            text.split(',').map(str::trim).filter(|part| !part.is_empty()).map(str::to_owned);
        Some(parts.collect::<Vec<_>>())
            .filter(|parts| !parts.is_empty())
            .or_else(|| {
                let mut built = self.built.iter().map(|parts| &parts.event.fingerprint);
                built.find(|parts| **parts != [grouping::DEFAULT]).cloned()
            })
            .unwrap_or_else(|| vec![grouping::DEFAULT.to_owned()])
    }

    /// Equal for the errors that will be one issue.
    pub(crate) fn issue(&self) -> u64 {
        grouping::issue(
            &self.fingerprint(),
            &self.location.target,
            self.message(),
            &self.report.exceptions,
        )
    }

    pub(crate) fn into_event(self, client: &Client, snapshot: ContextSnapshot) -> Event {
        let scope = snapshot.scope.as_deref();
        let mut common = common_part(client, self.id, &snapshot.router_scope, scope);
        add_host_contexts(&mut common.contexts);
        if common.request.is_empty() {
            common.request =
                conventions::served_request(snapshot.span_fields.iter()).unwrap_or_default();
        }
        let SourceLocation { target, module, file, line } = &self.location;
        let callsite = [
            ("module", module.as_deref().into()),
            ("file", file.as_deref().into()),
            ("line", Value::from(*line)),
        ];
        if module.is_some() || file.is_some() {
            let known = callsite.into_iter().filter(|(_, value)| *value != Value::Null);
            common.contexts.insert("callsite".into(), known.collect());
        }

        let mut extra = Map::new();
        let innermost_first: Vec<_> =
            self.fields.iter().chain(snapshot.span_fields.iter()).collect();
        for field in innermost_first.into_iter().rev() {
            if field.role == Role::Tag {
                common.tags.insert(field.key().to_owned(), field.to_text());
            } else if Roles::DATA.has(field.role) {
                extra.insert(field.name().to_owned(), field.value());
            }
        }
        let own_segment =
            snapshot.segment.as_ref().filter(|segment| segment.client.group == client.group);
        let mut event = Event {
            common,
            timestamp: self.timestamp,
            level: self.level,
            logger: target.to_string(),
            message: self.fields.get(Role::Message).map(|field| field.to_text()),
            transaction: own_segment.map(|segment| segment.scrubbed_name()),
            fingerprint: self.fingerprint(),
            exceptions: self.report.exceptions,
            extra,
            breadcrumbs: snapshot.breadcrumbs.to_breadcrumbs(client.settings.max_breadcrumbs),
            flags: scope.map(|scope| scope.flags.clone()).unwrap_or_default(),
            attachments: snapshot.attachments,
            mechanism: self.mechanism,
            position: snapshot.position,
            thread: self.thread,
            stack: Vec::new(),
            cause_stack: Vec::new(),
            images: Vec::new(),
        };
        for parts in self.built {
            parts.add_to(&mut event, client, snapshot.segment.is_some());
        }
        event
    }
}
