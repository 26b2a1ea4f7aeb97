//! Says where a record would go, and why.

use std::fmt;

use tracing::field::FieldSet;
use tracing::level_filters::LevelFilter;
use tracing::metadata::Kind as CallsiteKind;
use tracing::{Level, Metadata};

use super::filters::Wants;
use super::routing::{RouteKind, Routing};
use super::state::RouterState;

/// What would become of a record. It displays as a few lines for a person.
/// See [`Router::explain`](crate::Router::explain).
#[derive(Clone, Debug)]
pub struct Explanation {
    route: Option<String>,
    as_event: Wants,
    is_span: bool,
    text: String,
}

impl Explanation {
    /// The route that the table gives the target, even if it is off or inherits.
    pub fn route(&self) -> Option<&str> {
        self.route.as_deref()
    }

    /// Whether an event would be sent as an error.
    pub fn is_error(&self) -> bool {
        self.as_event.has(Wants::ERROR)
    }

    /// Whether an event would be kept as a breadcrumb.
    pub fn is_breadcrumb(&self) -> bool {
        self.as_event.has(Wants::BREADCRUMB)
    }

    /// Whether an event would be sent as a log.
    pub fn is_log(&self) -> bool {
        self.as_event.has(Wants::LOG)
    }

    /// Whether an event's metric fields would be sent.
    pub fn is_metric(&self) -> bool {
        self.as_event.has(Wants::METRIC)
    }

    /// Whether a span would be timed, and sent if its trace is sampled.
    pub fn is_span(&self) -> bool {
        self.is_span
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Explanation {
    pub(super) fn new(router: &RouterState, target: &str, level: Level) -> Self {
        let routing = router.routing();
        // A crate's name may be typed with hyphens, which a target never has.
        let (krate, rest) =
            target.trim().split_at(target.trim().find(':').unwrap_or(target.trim().len()));
        let target = krate.replace('-', "_") + rest;
        let found = routing.table.lookup(&target, None);
        let home = found.as_ref().map(|found| found.route).or(routing.fallback);
        let mut explanation = Explanation {
            route: home.map(|home| routing.routes[home].name.clone()),
            as_event: Wants::default(),
            is_span: false,
            text: format!("{target} at {level}"),
        };
        let Some(home) = home else {
            explanation.add("dropped", "no entry matches, and there is no fallback");
            return explanation;
        };
        let rule = match found.map(|found| found.entry) {
            Some("*") => "only `*` matches".to_owned(),
            Some(entry) => format!("`{entry}` is the longest entry that matches"),
            None => "no entry matches".to_owned(),
        };
        explanation.add("route", format_args!("`{}`, as {rule}", routing.routes[home].name));
        explanation.follow(router, &routing, home, &target, level);
        explanation
    }

    fn add(&mut self, label: &str, text: impl fmt::Display) {
        self.text += &format!("\n  {label}: {text}");
    }

    fn follow(
        &mut self,
        router: &RouterState,
        routing: &Routing,
        home: usize,
        target: &str,
        level: Level,
    ) {
        let mut route = home;
        if routing.inherits(home) {
            self.add("inherits", "the route of the span around it; outside any span, the fallback");
            let Some(fallback) = routing.fallback else {
                return self.add("dropped", "there is no fallback");
            };
            route = fallback;
        }
        let RouteKind::Sends(client) = &routing.routes[route].kind else {
            return self.add("dropped", "the route is `off`, or its DSN is empty");
        };
        self.add("project", &client.destination);
        if !client.is_on() {
            return self
                .add("dropped", "the route is switched off, by `enabled` or the consent switch");
        }
        let wants = |kind| {
            routing.wants(route, Some(home), &probe(target, level, kind), |_| LevelFilter::OFF)
        };
        self.as_event = wants(CallsiteKind::EVENT);
        if !self.as_event.has(Wants::SEEN) {
            let is_guests = matches!(routing.routes[home].kind, RouteKind::Inherits(own) if own.has(Wants::SEEN));
            let filter = &routing.routes[if is_guests { home } else { route }].filters.all()[0];
            return self.add("dropped", format_args!("`filter` is `{filter}`"));
        }
        if router.is_hidden_by_subscriber(&probe(target, level, CallsiteKind::EVENT)) {
            self.as_event = Wants::default();
            return self.add("dropped", hidden_by_filter("it", target, level));
        }
        for (what, wanted, option) in [
            ("error", Wants::ERROR, "event_filter"),
            ("breadcrumb", Wants::BREADCRUMB, "breadcrumb_filter"),
            ("log", Wants::LOG, "log_filter"),
            ("metric", Wants::METRIC, "metric_filter"),
        ] {
            match self.as_event.has(wanted) {
                true if wanted == Wants::ERROR && client.settings.sample_rate < 1.0 => {
                    self.add(
                        what,
                        format_args!("yes, at `sample_rate` {}", client.settings.sample_rate),
                    );
                }
                true => self.add(what, "yes"),
                false => self.add(what, format_args!("no, by `{option}`")),
            }
        }
        let is_timed = wants(CallsiteKind::SPAN).has(Wants::SPAN);
        self.is_span = is_timed && client.is_tracing();
        match (is_timed, &client.hooks.traces_sampler, client.settings.traces_sample_rate) {
            (false, ..) => self.add("span", "no, by `span_filter`"),
            (_, Some(_), _) => self.add("span", "yes, as `traces_sampler` decides"),
            (.., Some(rate)) => {
                self.add("span", format_args!("yes, at `traces_sample_rate` {rate}"))
            }
            (.., None) => self.add("span", "no, as `traces_sample_rate` is unset"),
        }
    }
}

/// Says that the subscriber hides `what`, and how to let it through.
pub(crate) fn hidden_by_filter(what: &str, target: &str, level: Level) -> String {
    let level = level.as_str().to_lowercase();
    format!(
        "a filter on the subscriber hides {what}; add `{target}={level}` to that filter, or put the \
         filter on the console layer alone with `fmt::layer().with_filter(..)`"
    )
}

/// The metadata of a made-up record, to ask filters about.
pub(crate) fn probe(target: &str, level: Level, kind: CallsiteKind) -> Metadata<'_> {
    let fields = FieldSet::new(&[], tracing_core::identify_callsite!(&NO_CALLSITE));
    Metadata::new("", target, level, None, None, None, fields, kind)
}

/// Metadata must name a callsite, though no one asks this one anything.
static NO_CALLSITE: tracing_core::callsite::DefaultCallsite =
    tracing_core::callsite::DefaultCallsite::new(&NO_METADATA);
static NO_METADATA: Metadata<'static> = tracing_core::metadata! {
    name: "", target: "", level: Level::TRACE, fields: &[], callsite: &NO_CALLSITE, kind: CallsiteKind::HINT
};
