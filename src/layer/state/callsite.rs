//! What is worked out once for a callsite: its route, its filters' answer and its fields' roles.

use std::sync::Arc;

use tracing::Metadata;

use crate::client::Client;
use crate::context::{Key, Role, Roles, conventions};
use crate::router::filters::Wants;
use crate::router::route_match::RouteMatch;
use crate::router::routing::Routing;
use crate::router::targets::{SQLX_QUERY, is_outgoing_request, is_served_request};
use crate::sys::id_map::ByNumber;

const RECENT_PLANS: usize = 128;

pub(crate) struct CallsitePlan {
    pub(crate) matched: RouteMatch,
    /// The route in `matched.home` and its client, if that sends at all.
    home: Option<(usize, Arc<Client>)>,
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
    /// Whether that route stores its value as it comes: it is no secret, error or part of a bridge.
    pub(crate) is_plain: bool,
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
        let sending = |index: usize| Some((index, routing.routes[index].client()?.clone()));
        let plan = |field: tracing::field::Field| {
            let is_secret = home.is_some_and(|client| client.scrubber.is_secret(field.name()));
            let role = Role::of(field.name());
            let is_secret = is_secret && Roles::SCRUBBED.has(role);
            let is_plain = !is_secret && ![Role::Error, Role::Bridged].contains(&role);
            FieldPlan { key: Key::new(role, field.name()), is_secret, is_plain }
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
            home: matched.home.and_then(sending),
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

    /// Its home route and that route's client, if it sends and is switched on.
    #[inline]
    pub(crate) fn home(&self) -> Option<(usize, &Arc<Client>)> {
        self.home.as_ref().filter(|(_, client)| client.is_on()).map(|(index, it)| (*index, it))
    }
}

/// The plans of the callsites that one thread has seen.
pub(crate) struct CallsitePlans {
    plans: Vec<CallsitePlan>,
    /// Each plan's place in `plans`, by the address of its callsite's metadata.
    places: ByNumber<usize>,
    /// The entries of `places` that were used last. Most records find theirs here, without hashing.
    recent: Box<[(usize, usize)]>,
}

impl Default for CallsitePlans {
    fn default() -> Self {
        // The thread may have little stack.
        let recent = vec![(0, 0); RECENT_PLANS].into();
        Self { plans: Vec::new(), places: ByNumber::default(), recent }
    }
}

impl CallsitePlans {
    #[inline(always)]
    pub(crate) fn get(
        &mut self,
        routing: &Routing,
        metadata: &'static Metadata<'static>,
    ) -> &CallsitePlan {
        let address = std::ptr::from_ref(metadata).addr();
        // Metadata lies in rows of about this size, so neighbours get slots of their own.
        let slot = address / 64 % RECENT_PLANS;
        let place = match self.recent.get(slot) {
            Some(&(known, place)) if known == address => place,
            _ => self.find(routing, metadata, slot),
        };
        &self.plans[place]
    }

    #[cold]
    fn find(
        &mut self,
        routing: &Routing,
        metadata: &'static Metadata<'static>,
        slot: usize,
    ) -> usize {
        let address = std::ptr::from_ref(metadata).addr();
        let place = *self.places.entry(address as u64).or_insert_with(|| {
            self.plans.push(CallsitePlan::new(routing, metadata));
            self.plans.len() - 1
        });
        self.recent[slot] = (address, place);
        place
    }
}
