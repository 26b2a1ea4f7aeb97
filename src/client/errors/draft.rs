//! An error as it was captured, and the event that it becomes.

use super::Scene;
use crate::client::records::Origin;
use crate::client::request::Surroundings;
use crate::client::{Client, add_host_contexts};
use crate::context::fields::{Fields, Key};
use crate::context::report::Report;
use crate::context::role::{Role, Roles};
use crate::context::trail::Trail;
use crate::grouping;
use crate::protocol::attachment::Attachment;
use crate::protocol::event::{Event, Mechanism};
use crate::protocol::ids::{EventId, SpanId, TraceId};
use crate::protocol::level::Level;
use crate::protocol::span::TracePosition;
use crate::protocol::time::Timestamp;
use crate::protocol::value::{Map, Value};
use crate::sys::host;

/// What was said at the place of the error.
pub(crate) struct Raised {
    pub(crate) level: Level,
    pub(crate) mechanism: Mechanism,
    pub(crate) origin: Origin,
    /// The event's fields, less the one that became the report.
    pub(crate) fields: Fields,
    pub(crate) report: Report,
}

impl Raised {
    pub(super) fn message(&self) -> Option<&str> {
        self.fields.text(Role::Message)
    }

    fn fingerprint(&self) -> Vec<String> {
        let text =
            self.fields.get(Role::Fingerprint).map(|field| field.to_text()).unwrap_or_default();
        let parts =
            text.split(',').map(str::trim).filter(|part| !part.is_empty()).map(str::to_owned);
        Some(parts.collect::<Vec<_>>())
            .filter(|parts| !parts.is_empty())
            .unwrap_or_else(|| vec![grouping::DEFAULT.to_owned()])
    }

    /// Equal for the errors that will be one issue.
    pub(super) fn issue(&self) -> u64 {
        grouping::issue(
            &self.fingerprint(),
            &self.origin.target,
            self.message(),
            &self.report.exceptions,
        )
    }
}

/// An error with copies of everything around it.
pub(crate) struct Draft {
    id: EventId,
    timestamp: Timestamp,
    raised: Raised,
    pub(super) around: Surroundings,
    trail: Trail,
    pub(super) attachments: Vec<Attachment>,
    thread: (u32, Option<String>),
}

impl Draft {
    pub(super) fn new(id: EventId, raised: Raised, scene: &impl Scene) -> Self {
        let (trail, attachments) = scene.trail_and_attachments();
        let around = scene.surroundings().with_own_user(&raised.fields);
        Self { trail, attachments, ..Self::bare(id, raised, around) }
    }

    fn bare(id: EventId, raised: Raised, around: Surroundings) -> Self {
        let thread = (host::thread_id(), std::thread::current().name().map(str::to_owned));
        Self {
            id,
            timestamp: Timestamp::now(),
            raised,
            around,
            trail: Trail::default(),
            attachments: Vec::new(),
            thread,
        }
    }

    pub(super) fn size(&self) -> usize {
        let fields = self.raised.fields.bytes().len() + self.around.span_fields.bytes().len();
        let scope = self.around.scope.as_ref().map_or(0, |scope| scope.size());
        fields + scope + self.trail.size() + self.raised.report.size()
    }

    pub(super) fn into_event(self, client: &Client) -> Event {
        let Self { id, timestamp, raised, around, trail, attachments, thread } = self;
        let scope = around.scope.as_deref();
        let mut common = client.common(id, &around.router_scope, scope);
        add_host_contexts(&mut common.contexts);
        let Origin { target, module, file, line } = &raised.origin;
        let callsite = [
            ("module", module.as_deref().into()),
            ("file", file.as_deref().into()),
            ("line", Value::from(*line)),
        ];
        common.contexts.insert(
            "callsite".into(),
            callsite.into_iter().filter(|(_, value)| *value != Value::Null).collect(),
        );

        let mut extra = Map::new();
        let innermost_first: Vec<_> =
            raised.fields.iter().chain(around.span_fields.iter()).collect();
        for field in innermost_first.into_iter().rev() {
            if field.role == Role::Tag {
                common.tags.insert(field.key().to_owned(), field.to_text());
            } else if Roles::DATA.has(field.role) {
                extra.insert(field.name().to_owned(), field.value());
            }
        }
        let own_segment =
            around.segment.as_ref().filter(|segment| segment.client.realm == client.realm);
        Event {
            common,
            timestamp,
            level: raised.level,
            logger: target.to_string(),
            message: raised.fields.get(Role::Message).map(|field| field.to_text()),
            transaction: own_segment.map(|segment| segment.scrubbed_name()),
            fingerprint: raised.fingerprint(),
            exceptions: raised.report.exceptions,
            extra,
            breadcrumbs: trail.to_breadcrumbs(client.settings.max_breadcrumbs),
            flags: scope.map(|scope| scope.flags.clone()).unwrap_or_default(),
            attachments,
            mechanism: raised.mechanism,
            position: around.position,
            thread,
            stack: Vec::new(),
            cause_stack: Vec::new(),
            images: Vec::new(),
        }
    }
}

pub(super) fn test_event(client: &Client) -> Event {
    let mut fields = Fields::default();
    fields.push_text(
        &Key::new(Role::Message, ""),
        &format!("Test event for route `{}`", client.name),
    );
    let origin = Origin { target: env!("CARGO_CRATE_NAME").into(), ..Origin::default() };
    let raised = Raised {
        level: Level::Info,
        mechanism: Mechanism::Direct,
        origin,
        fields,
        report: Report::default(),
    };
    let position =
        TracePosition { trace_id: TraceId::random(), span_id: SpanId::random(), parent_id: None };
    let around = Surroundings {
        segment: None,
        is_in_request: false,
        position,
        span_fields: Fields::default(),
        scope: None,
        router_scope: None,
    };
    let mut event = Draft::bare(client.new_event_id(), raised, around).into_event(client);
    event.common.contexts.remove("callsite");
    client.scrubber.event(&mut event);
    event
}
