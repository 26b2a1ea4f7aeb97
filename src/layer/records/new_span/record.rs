//! A new span as `tracing` gives it, with what is known of its callsite and its parent.

use std::sync::Arc;

use tracing::span::Attributes;

use crate::client::Client;
use crate::context::{Fields, Role, Roles};
use crate::layer::records::context::RecordContext;
use crate::layer::records::visitor::FieldVisitor;
use crate::layer::state::callsite::CallsitePlan;
use crate::layer::state::prefilled::Prefilled;

pub(super) struct NewSpan<'a> {
    /// That of its parent.
    pub(super) context: RecordContext<'a>,
    pub(super) plan: &'a CallsitePlan,
    pub(super) attributes: &'a Attributes<'a>,
    pub(super) prefilled: Option<&'a Prefilled<'a>>,
}

impl NewSpan<'_> {
    /// A span that no route wants is read only if it may describe a request or begin one.
    #[inline]
    pub(super) fn read_fields(
        &self,
        client: Option<&Arc<Client>>,
        route: Option<usize>,
        fields: &mut Fields,
    ) {
        let plan = self.plan;
        fields.clear();
        let may_begin_request = plan.may_be_request || plan.roles.has_any(Roles::FORKING);
        let scrubber = match client {
            Some(client) => &client.scrubber,
            None if plan.matched.marks_request && may_begin_request => {
                &self.context.routing.scrubber
            }
            None => return,
        };
        let is_home = client.is_some() && plan.matched.home == route;
        match self.prefilled {
            Some(values) => values.write(fields),
            None => self.attributes.record(&mut FieldVisitor::new(fields, plan, scrubber, is_home)),
        }
        client.inspect(|client| client.scrub_for_others(fields));
    }
}

/// Whether these fields ask for a request and a transaction of their own.
#[inline]
pub(super) fn forks(fields: &Fields) -> bool {
    fields.roles().has(Role::Trace) || flag(fields, Role::Transaction) == Some(true)
}

#[inline]
pub(super) fn flag(fields: &Fields, role: Role) -> Option<bool> {
    #[cold]
    fn read(fields: &Fields, role: Role) -> Option<bool> {
        fields.get(role)?.as_bool()
    }
    fields.roles().has(role).then(|| read(fields, role))?
}
