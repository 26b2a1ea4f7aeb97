//! What is worked out once for a callsite: its route, its filters' answer and its fields' roles.

use tracing::Metadata;

use crate::context::{Key, Role, Roles, conventions};
use crate::router::filters::Wants;
use crate::router::route_match::RouteMatch;
use crate::router::routing::Routing;
use crate::router::targets::{SQLX_QUERY, is_outgoing_request, is_served_request};

pub(crate) struct CallsitePlan {
    pub(crate) matched: RouteMatch,
    pub(crate) roles: Roles,
    pub(crate) fields: Box<[FieldPlan]>,
    pub(crate) source: Source,
    /// Whether its events are breadcrumbs of their home route and nothing else, as most are.
    pub(crate) is_plain_breadcrumb: bool,
    /// Whether its spans are timed by their home route and ask for nothing else, as most do.
    pub(crate) is_plain_span: bool,
    /// Whether it is a span with an HTTP method and a path among its fields.
    pub(crate) describes_request: bool,
    /// Whether its fields, its name or its crate suggest a span that middleware puts around a request.
    pub(crate) may_be_request: bool,
    /// Whether that is sure enough to keep its context apart from that of a span around it.
    pub(crate) opens_request: bool,
}

pub(crate) struct FieldPlan {
    pub(crate) key: Key<'static>,
    /// Whether the route in `matched.home` scrubs it.
    pub(crate) is_secret: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Tracing,
    /// All records from `log` share five callsites, so each is placed by itself.
    Log,
    SqlxQuery,
    ServedRequest,
    OutgoingRequest,
}

impl Source {
    #[inline]
    pub(crate) fn is_prefilled(self) -> bool {
        matches!(self, Self::ServedRequest | Self::OutgoingRequest)
    }
}

impl CallsitePlan {
    pub(crate) fn new(routing: &Routing, metadata: &'static Metadata<'static>) -> Self {
        let roles = Roles::of_fields(metadata);
        let source = match metadata.target() {
            "log" if roles.has(Role::Bridged) => Source::Log,
            SQLX_QUERY if metadata.fields().field("elapsed_secs").is_some() => Source::SqlxQuery,
            _ if is_served_request(metadata) => Source::ServedRequest,
            _ if is_outgoing_request(metadata) => Source::OutgoingRequest,
            _ => Source::Tracing,
        };
        let matched = match source {
            // They are enabled at `debug` for the sake of spans, whether or not a route wants them.
            Source::Log => RouteMatch {
                is_possible: *metadata.level() <= routing.max_level(),
                ..RouteMatch::default()
            },
            _ => RouteMatch::of_used(routing, metadata),
        };
        let home = matched.home.and_then(|home| routing.client(home));
        let plan = |field: tracing::field::Field| {
            let is_secret = home.is_some_and(|client| client.scrubber.is_secret(field.name()));
            FieldPlan { key: Key::new(Role::of(field.name()), field.name()), is_secret }
        };
        let is_only_crumb = |wants: Wants| {
            wants.has(Wants::BREADCRUMB)
                && !wants.has(Wants::ERROR.or(Wants::LOG).or(Wants::METRIC))
        };
        let is_plain_breadcrumb = source == Source::Tracing
            && matched.wants.is_some_and(is_only_crumb)
            && *metadata.level() != tracing::Level::ERROR
            && !roles.has_any(Roles::REQUEST.with(Role::Route).with(Role::Level))
            && !matched.is_middleware
            && !routing.may_claim(metadata)
            && routing.max_breadcrumbs > 0
            && home.is_some_and(|client| client.hooks.before_breadcrumb.is_empty());
        let fields = metadata.fields().iter().map(plan).collect();
        let is_span = metadata.is_span() && matched.is_followed();
        let describes_request = is_span
            && (source == Source::ServedRequest || conventions::describes_request(metadata));
        let name = metadata.name().to_ascii_lowercase().replace(['-', '_'], " ");
        let is_named_so =
            matched.is_middleware || ["request", "http request"].contains(&name.as_str());
        let (may_be_request, opens_request) =
            (describes_request || is_span && is_named_so, describes_request && is_named_so);
        let is_plain_span = is_span
            && source == Source::Tracing
            && matched.wants.is_some_and(|wants| wants.has(Wants::SEEN) && wants.has(Wants::SPAN))
            && roles.is_within(Roles::DATA.with(Role::Tag).with(Role::Message))
            && !roles.has(Role::Semantic)
            && !may_be_request
            && !matched.is_middleware
            && routing.span_filters.is_empty()
            && home.is_some_and(|client| client.settings.ignore_spans.is_empty());
        Self {
            matched,
            roles,
            fields,
            source,
            is_plain_breadcrumb,
            is_plain_span,
            describes_request,
            may_be_request,
            opens_request,
        }
    }
}
