//! Carries a trace to and from other processes.

use crate::client::traces;
use crate::layer::state::sent_ids::sent_ids;
use crate::layer::subscriber::lookup::at_each_layer;
use crate::protocol::limits::prefix;
use crate::protocol::propagation::MAX_BAGGAGE_BYTES;

/// The values that continue a trace in another process: in HTTP headers, in a queue message, or in
/// a child's environment.
///
/// The sender takes them from its current span. The receiver reads them back and gives them to a
/// new span as `sentry.trace` and `sentry.baggage`. Missing or malformed values start a new trace.
///
/// ```
/// # use tracing_sentry_router::{Router, TraceHeaders, testing::TestSentry};
/// # let sentry = TestSentry::new();
/// # let builder = Router::builder().fallback(sentry.dsn("app")).traces_sample_rate(1.0);
/// # let router = builder.transport(sentry.clone()).build()?;
/// sentry.run(&router, || {
///     let sent = tracing::info_span!("produce").in_scope(TraceHeaders::current);
///     let message: Vec<_> = sent.iter().collect();
///
///     let trace = TraceHeaders::from_pairs(message);
///     tracing::info_span!("consume", sentry.trace = trace.sentry_trace(), sentry.baggage = trace.baggage());
/// });
/// let [produce, consume] = &sentry.transactions("app")[..] else { panic!() };
/// assert_eq!(consume["contexts"]["trace"]["parent_span_id"], produce["contexts"]["trace"]["span_id"]);
/// # Ok::<(), tracing_sentry_router::ConfigError>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TraceHeaders {
    /// In the order of [`NAMES`]; empty if absent.
    values: [String; 3],
}

/// Each value's name as a header and as a variable.
const NAMES: [(&str, &str); 3] = [
    ("sentry-trace", "SENTRY_TRACE"),
    ("baggage", "SENTRY_BAGGAGE"),
    ("traceparent", "TRACEPARENT"),
];
const BAGGAGE: usize = 1;

impl TraceHeaders {
    /// The values for the current span, sampled or not. Outside any span there are none.
    #[track_caller]
    pub fn current() -> Self {
        Self::outgoing(None)
    }

    /// Like [`current`](Self::current), but empty unless `trace_propagation_targets` allows `url`.
    #[track_caller]
    pub fn for_url(url: &str) -> Self {
        Self::outgoing(Some(url))
    }

    #[track_caller]
    fn outgoing(url: Option<&str>) -> Self {
        let location = std::panic::Location::caller();
        let headers = at_each_layer(|context| {
            // An isolated crate must not be handed the host's sampling context.
            let isolated = || {
                context
                    .closed_route_at(location)
                    .filter(|&route| context.routing.client(route).is_some())
            };
            let in_span = || {
                context.enclosing_route().filter(|&route| context.routing.client(route).is_some())
            };
            let route = context.route(context.route_override(None), isolated, || {
                in_span().or_else(|| context.nearest_open_route())
            });
            let (span, client) = (context.span?, context.routing.client(route?)?);
            let targets = client.settings.trace_propagation_targets.as_ref();
            if url.zip(targets).is_some_and(|(url, targets)| !targets.matches(url)) {
                return None;
            }
            let span_id = span.id_for_children().or(span.ids.map(|(own, _)| own))?;
            let (span_id, _) = sent_ids(span, span_id, None);
            let (parent, dsc) = traces::outgoing(span.segment.as_ref()?.current(), client, span_id);
            let traceparent =
                client.settings.propagate_traceparent.then(|| parent.to_traceparent());
            Some(Self {
                values: [
                    parent.to_sentry_trace(),
                    dsc.to_baggage(),
                    traceparent.unwrap_or_default(),
                ],
            })
        });
        headers.unwrap_or_default()
    }

    /// Picks the values out of headers or message metadata, by name in any case.
    pub fn from_pairs<N: AsRef<str>, V: AsRef<[u8]>>(
        pairs: impl IntoIterator<Item = (N, V)>,
    ) -> Self {
        let mut values: [String; 3] = Default::default();
        for (name, value) in pairs {
            let name = name.as_ref();
            let is = |known: &str| name.eq_ignore_ascii_case(known);
            let Some(index) =
                NAMES.iter().position(|(header, variable)| is(header) || is(variable))
            else {
                continue;
            };
            let (so_far, text) =
                (&mut values[index], str::from_utf8(value.as_ref()).unwrap_or_default());
            // Only `baggage` may be split over several headers. Enough is kept to tell an oversized one.
            if so_far.is_empty() || index == BAGGAGE && so_far.len() <= MAX_BAGGAGE_BYTES {
                so_far.extend([
                    if so_far.is_empty() { "" } else { "," },
                    prefix(text, MAX_BAGGAGE_BYTES + 8),
                ]);
            }
        }
        Self { values }
    }

    /// A quick test of a name in lower case, which turns away most that [`Self::from_pairs`] would.
    #[inline]
    pub(crate) fn may_be_named(name: &str) -> bool {
        let start = name.as_bytes().first_chunk::<4>();
        NAMES.iter().any(|(header, _)| header.as_bytes().first_chunk() == start)
    }

    /// Reads what a parent process set from [`env_vars`](Self::env_vars).
    pub fn from_env() -> Self {
        Self::from_pairs(
            NAMES.iter().filter_map(|(_, name)| Some((name, std::env::var(name).ok()?))),
        )
    }

    /// The value for a span's `sentry.trace` field: `sentry-trace`, else `traceparent`, else empty.
    pub fn sentry_trace(&self) -> &str {
        let [sentry_trace, _, traceparent] = &self.values;
        if sentry_trace.is_empty() { traceparent } else { sentry_trace }
    }

    /// The value for a span's `sentry.baggage` field, which may be empty.
    pub fn baggage(&self) -> &str {
        &self.values[BAGGAGE]
    }

    /// The headers, as names and values.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.env_vars()
            .zip(NAMES)
            .map(|((_, value), (header, _))| (header, value))
            .filter(|(_, value)| !value.is_empty())
    }

    /// The variables for [`Command::envs`](std::process::Command::envs). Absent values are empty,
    /// so that the child does not inherit an older trace from this process's own environment.
    pub fn env_vars(&self) -> impl Iterator<Item = (&'static str, &str)> {
        NAMES.into_iter().zip(&self.values).map(|((_, variable), value)| (variable, value.as_str()))
    }
}
