//! What an error, a log or feedback inherits from the spans and the request around it.

use std::sync::Arc;

use super::batches::Charged;
use super::traces::Segment;
use crate::context::{BreadcrumbBuffer, Fields, Role, Roles, RouterScope, Scope};
use crate::protocol::{Attachment, SpanId, TracePosition};

pub(crate) struct ContextSnapshot {
    /// `None` outside any wanted span.
    pub(crate) segment: Option<Arc<Segment>>,
    pub(crate) is_in_request: bool,
    pub(crate) position: TracePosition,
    /// The fields of the spans around it, innermost first.
    pub(crate) span_fields: Fields,
    pub(crate) scope: Option<Arc<Scope>>,
    pub(crate) router_scope: RouterScope,
    /// These two are taken for errors alone.
    pub(crate) breadcrumbs: BreadcrumbBuffer,
    pub(crate) attachments: Vec<Attachment>,
}

impl ContextSnapshot {
    /// A snapshot of nothing but a place in a trace.
    pub(crate) fn at(position: TracePosition) -> Self {
        let (segment, is_in_request, span_fields, scope, router_scope, breadcrumbs, attachments) =
            Default::default();
        Self {
            segment,
            is_in_request,
            position,
            span_fields,
            scope,
            router_scope,
            breadcrumbs,
            attachments,
        }
    }

    /// The size of the segment and scopes that it keeps alive.
    pub(crate) fn shared_size(&self, charged: &mut Charged) -> usize {
        charged.once(self.segment.as_ref(), Segment::size)
            + charged.once(self.scope.as_ref(), Scope::size)
            + charged.once(self.router_scope.as_ref(), Scope::size)
    }

    /// Adds the event's `user.*` fields, which outside any span have no request to go to.
    pub(crate) fn with_own_user(mut self, fields: &Fields) -> Self {
        if !self.is_in_request && fields.roles().has(Role::User) {
            Arc::make_mut(self.scope.get_or_insert_default())
                .apply(fields, Roles::of(&[Role::User]));
        }
        self
    }

    /// The bytes that it holds, but for attachments.
    pub(crate) fn size(&self) -> usize {
        self.span_fields.size()
            + self.breadcrumbs.size()
            + self.shared_size(&mut Charged::default())
    }

    pub(crate) fn span_id(&self) -> Option<SpanId> {
        self.segment.as_ref().map(|_| self.position.span_id)
    }
}
