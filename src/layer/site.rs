//! What is worked out once for a callsite: its route, its filters' answer and its fields' roles.

use tracing::Metadata;

use crate::context::role::{Role, Roles};
use crate::router::routing::{Placement, Routing, SQLX_QUERY};

pub(super) struct Site {
    pub(super) placement: Placement,
    pub(super) roles: Roles,
    pub(super) fields: Box<[FieldPlan]>,
    pub(super) source: Source,
}

#[derive(Clone, Copy)]
pub(super) struct FieldPlan {
    pub(super) name: &'static str,
    pub(super) role: Role,
    /// Whether the route in `placement.home` scrubs it.
    pub(super) is_secret: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Tracing,
    /// All records from `log` share five callsites, so each is placed by itself.
    Log,
    SqlxQuery,
}

impl Site {
    pub(super) fn new(
        routing: &Routing,
        metadata: &'static Metadata<'static>,
        has_pins: bool,
    ) -> Self {
        let roles = roles_of(metadata);
        let source = match metadata.target() {
            "log" if roles.has(Role::Bridged) => Source::Log,
            SQLX_QUERY if metadata.fields().field("elapsed_secs").is_some() => Source::SqlxQuery,
            _ => Source::Tracing,
        };
        let placement = match source {
            Source::Log => Placement { home: None, wants: None, is_possible: true },
            _ => routing.place(metadata, roles, has_pins),
        };
        let home = placement.home.and_then(|home| routing.client(home));
        let plan = |field: tracing::field::Field| {
            let is_secret = home.is_some_and(|client| client.scrubber.is_secret(field.name()));
            FieldPlan { name: field.name(), role: Role::of(field.name()), is_secret }
        };
        Self { placement, roles, fields: metadata.fields().iter().map(plan).collect(), source }
    }
}

pub(super) fn roles_of(metadata: &Metadata<'_>) -> Roles {
    metadata
        .fields()
        .iter()
        .fold(Roles::default(), |roles, field| roles.with(Role::of(field.name())))
}
