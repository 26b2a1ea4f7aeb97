//! Decides whether a transaction is sent. Every rate is held against the trace's one `sample_rand`.

use super::finished::{name_of, op_of};
use crate::client::Client;
use crate::config::hooks::SamplingContext;
use crate::context::{Fields, Role, Roles};
use crate::protocol::{Category, Map, Reason, TraceId};
use crate::sys::{random, stable_hash};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Decision {
    /// `None` leaves it to whoever comes next.
    pub(crate) sampled: Option<bool>,
    /// The rate that decided, if it is known.
    pub(crate) rate: Option<f64>,
}

impl Decision {
    pub(crate) fn by_rate(rate: f64, sample_rand: f64) -> Self {
        Self { sampled: Some(sample_rand < rate), rate: Some(rate) }
    }
}

/// What becomes of a segment's spans.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SpanOutcome {
    Sent,
    /// They are counted as dropped.
    Dropped(Reason),
    /// Tracing is off, or the root is not timed: there is nothing to count.
    Untraced,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Sampling {
    pub(crate) outcome: SpanOutcome,
    /// What envelopes and outgoing headers report.
    pub(crate) reported: Decision,
    /// What other projects in this process inherit: this project's backpressure is its own.
    pub(crate) inherited: Decision,
}

impl Sampling {
    pub(crate) fn of(decision: Decision, if_unsampled: Reason) -> Self {
        let outcome = if decision.sampled == Some(true) {
            SpanOutcome::Sent
        } else {
            SpanOutcome::Dropped(if_unsampled)
        };
        Self { outcome, reported: decision, inherited: decision }
    }

    /// Whether chance alone decided, and not a rule or a limit.
    pub(crate) fn may_be_kept(&self) -> bool {
        use SpanOutcome::{Dropped, Sent};
        matches!(self.outcome, Sent | Dropped(Reason::SampleRate | Reason::Backpressure))
    }

    pub(crate) fn untraced(parent: Decision) -> Self {
        Self { outcome: SpanOutcome::Untraced, reported: parent, inherited: parent }
    }
}

pub(crate) struct SamplingInput<'a> {
    pub(crate) metadata: &'static tracing::Metadata<'static>,
    pub(crate) fields: &'a Fields,
    pub(crate) forced: Option<bool>,
    pub(crate) parent: Decision,
    pub(crate) is_crossing: bool,
    pub(crate) sample_rand: f64,
}

pub(crate) fn sampling_context(
    metadata: &'static tracing::Metadata<'static>,
    fields: &Fields,
    parent: Decision,
) -> SamplingContext {
    let (mut data, mut custom) = (Map::new(), Map::new());
    for field in fields.iter() {
        if field.role == Role::Sampling {
            custom.insert(field.key().to_owned(), field.value());
        } else if Roles::DATA.with(Role::Tag).with(Role::User).has(field.role) {
            data.insert(field.name().to_owned(), field.value());
        }
    }
    SamplingContext {
        name: name_of(metadata, fields.iter()).0.into_owned(),
        op: op_of(metadata, fields.iter()),
        target: metadata.target(),
        fields: data,
        custom,
        parent_sampled: parent.sampled,
        parent_sample_rate: parent.rate,
    }
}

/// `sample_rand` travels with six decimals, so it is drawn from that many steps.
const STEPS: u64 = 1_000_000;

#[inline]
pub(crate) fn new_sample_rand() -> f64 {
    (random::u64() % STEPS) as f64 / STEPS as f64
}

/// For a trace that came without one: the same in every service, and true to the parent's decision.
pub(crate) fn derived_sample_rand(trace_id: TraceId, parent: Decision) -> f64 {
    let first_unsampled = |rate: f64| (rate * STEPS as f64).ceil() as u64;
    let steps = match (parent.sampled, parent.rate) {
        (Some(true), Some(rate)) => 0..first_unsampled(rate).max(1),
        (Some(false), Some(rate)) => first_unsampled(rate).min(STEPS - 1)..STEPS,
        _ => 0..STEPS,
    };
    let hash = stable_hash(trace_id.to_string().as_bytes());
    (steps.start + (hash >> 8) % (steps.end - steps.start)) as f64 / STEPS as f64
}

/// What it samples must then pass [`limit`].
#[inline(always)]
pub(crate) fn sample(client: &Client, input: &SamplingInput<'_>) -> Sampling {
    let by_rate =
        |rate| Sampling::of(Decision::by_rate(rate, input.sample_rand), Reason::SampleRate);
    match (input.forced, &client.hooks.traces_sampler, client.traces_sample_rate()) {
        (Some(sampled), ..) => by_rate(sampled.into()),
        (_, Some(sampler), _) => {
            ask_sampler(client, &**sampler, input.metadata, input.fields, input.parent)
                .map_or_else(|reason| Sampling::of(Decision::by_rate(0.0, 0.0), reason), by_rate)
        }
        (.., None) => Sampling::untraced(input.parent),
        (.., Some(rate)) if input.is_crossing && client.has_own_traces_sample_rate => by_rate(rate),
        _ if input.parent.sampled.is_some() => Sampling::of(input.parent, Reason::SampleRate),
        (.., Some(rate)) => by_rate(rate),
    }
}

#[inline(never)]
fn ask_sampler(
    client: &Client,
    sampler: &dyn Fn(&SamplingContext) -> f64,
    metadata: &'static tracing::Metadata<'static>,
    fields: &Fields,
    parent: Decision,
) -> Result<f64, Reason> {
    let context = sampling_context(metadata, fields, parent);
    client.ask_sampler("traces_sampler", || sampler(&context))
}

/// Applies backpressure and rate limits to a segment that was sampled.
pub(crate) fn limit(client: &Client, sampling: &mut Sampling, is_forced: bool, sample_rand: f64) {
    let factor = client.destination.backpressure_factor();
    if let Some(rate) = sampling.inherited.rate.filter(|_| factor > 0 && !is_forced) {
        let lowered = Decision::by_rate(rate / 2f64.powi(factor as i32), sample_rand);
        *sampling = Sampling {
            inherited: sampling.inherited,
            ..Sampling::of(lowered, Reason::Backpressure)
        };
    }
    // A stream is checked span by span, as it may outlast the limit.
    if sampling.outcome == SpanOutcome::Sent
        && !client.streams()
        && client.destination.is_limited(Category::Transaction)
    {
        sampling.outcome = SpanOutcome::Dropped(Reason::RateLimitBackoff);
    }
}
