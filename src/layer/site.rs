//! What is worked out once for a callsite: its route, its filters' answer and its fields' roles.

use tracing::Metadata;

use crate::context::conventions;
use crate::context::fields::Key;
use crate::context::role::{Role, Roles};
use crate::router::filters::Wants;
use crate::router::routing::{
    Placement, Routing, SQLX_QUERY, is_outgoing_request, is_served_request,
};

pub(super) struct Site {
    pub(super) placement: Placement,
    pub(super) roles: Roles,
    pub(super) fields: Box<[FieldPlan]>,
    pub(super) source: Source,
    /// Whether its events are breadcrumbs of their home route and nothing else, as most are.
    pub(super) is_plain_breadcrumb: bool,
    /// Whether it is a span with an HTTP method and a path among its fields.
    pub(super) describes_request: bool,
    /// Whether its fields, its name or its crate suggest a span that middleware puts around a request.
    pub(super) may_be_request: bool,
    /// Whether that is sure enough to keep its context apart from that of a span around it.
    pub(super) opens_request: bool,
}

pub(super) struct FieldPlan {
    pub(super) key: Key<'static>,
    /// Whether the route in `placement.home` scrubs it.
    pub(super) is_secret: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Tracing,
    /// All records from `log` share five callsites, so each is placed by itself.
    Log,
    SqlxQuery,
    ServedRequest,
    OutgoingRequest,
}

impl Source {
    #[inline]
    pub(super) fn is_prefilled(self) -> bool {
        matches!(self, Self::ServedRequest | Self::OutgoingRequest)
    }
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
            _ if is_served_request(metadata) => Source::ServedRequest,
            _ if is_outgoing_request(metadata) => Source::OutgoingRequest,
            _ => Source::Tracing,
        };
        let placement = match source {
            // They are enabled at `debug` for the sake of spans, whether or not a route wants them.
            Source::Log => Placement {
                is_possible: *metadata.level() <= routing.max_level(),
                ..Placement::default()
            },
            _ => routing.place_used(metadata, roles, has_pins),
        };
        let home = placement.home.and_then(|home| routing.client(home));
        let plan = |field: tracing::field::Field| {
            let is_secret = home.is_some_and(|client| client.scrubber.is_secret(field.name()));
            FieldPlan { key: Key::new(Role::of(field.name()), field.name()), is_secret }
        };
        let is_only_crumb = |wants: Wants| {
            wants.has(Wants::BREADCRUMB)
                && !wants.has(Wants::ERROR.or(Wants::LOG).or(Wants::METRIC))
        };
        let is_plain_breadcrumb = source == Source::Tracing
            && placement.wants.is_some_and(is_only_crumb)
            && *metadata.level() != tracing::Level::ERROR
            && !roles.has_any(Roles::REQUEST.with(Role::Route).with(Role::Level))
            && !placement.is_middleware
            && !routing.may_claim(metadata)
            && routing.max_breadcrumbs > 0
            && home.is_some_and(|client| client.hooks.before_breadcrumb.is_empty());
        let fields = metadata.fields().iter().map(plan).collect();
        let is_span = metadata.is_span() && (placement.is_possible || placement.marks_request);
        let describes_request = is_span
            && (source == Source::ServedRequest || conventions::describes_request(metadata));
        let name = metadata.name().to_ascii_lowercase().replace(['-', '_'], " ");
        let is_named_so =
            placement.is_middleware || ["request", "http request"].contains(&name.as_str());
        let (may_be_request, opens_request) =
            (describes_request || is_span && is_named_so, describes_request && is_named_so);
        Self {
            placement,
            roles,
            fields,
            source,
            is_plain_breadcrumb,
            describes_request,
            may_be_request,
            opens_request,
        }
    }

    /// Whether the layer has a use for its spans, which otherwise exist only for another layer's sake.
    #[inline]
    pub(super) fn is_followed(&self) -> bool {
        self.placement.is_possible || self.placement.marks_request
    }
}

pub(super) fn roles_of(metadata: &Metadata<'_>) -> Roles {
    metadata
        .fields()
        .iter()
        .fold(Roles::default(), |roles, field| roles.with(Role::of(field.name())))
}
