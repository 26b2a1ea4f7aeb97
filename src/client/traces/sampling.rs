//! Decides whether a transaction is sent. Every rate is held against the trace's one `sample_rand`.

use crate::client::Client;
use crate::config::hooks::SamplingContext;
use crate::context::fields::Fields;
use crate::context::role::{Role, Roles};
use crate::protocol::ids::TraceId;
use crate::protocol::outcome::{Category, Reason};
use crate::protocol::value::Map;
use crate::sys::{random, stable_hash};

use super::finished::{name_of, op_of};

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Decision {
    /// `None` leaves it to whoever comes next.
    pub(super) sampled: Option<bool>,
    /// The rate that decided, if it is known.
    pub(super) rate: Option<f64>,
}

impl Decision {
    pub(super) fn by_rate(rate: f64, sample_rand: f64) -> Self {
        Self { sampled: Some(sample_rand < rate), rate: Some(rate) }
    }
}

/// What becomes of a segment's spans.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Sent,
    /// They are counted as dropped.
    Dropped(Reason),
    /// Tracing is off, or the root is not timed: there is nothing to count.
    Untraced,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Verdict {
    pub(super) fate: Fate,
    /// What envelopes and outgoing headers report.
    pub(super) reported: Decision,
    /// What other projects in this process inherit: this project's backpressure is its own.
    pub(super) inherited: Decision,
}

impl Verdict {
    pub(super) fn of(decision: Decision, if_unsampled: Reason) -> Self {
        let fate =
            if decision.sampled == Some(true) { Fate::Sent } else { Fate::Dropped(if_unsampled) };
        Self { fate, reported: decision, inherited: decision }
    }

    pub(super) fn untraced(parent: Decision) -> Self {
        Self { fate: Fate::Untraced, reported: parent, inherited: parent }
    }
}

pub(super) struct Question<'a> {
    pub(super) metadata: &'static tracing::Metadata<'static>,
    pub(super) fields: &'a Fields,
    pub(super) forced: Option<bool>,
    pub(super) parent: Decision,
    pub(super) is_crossing: bool,
    pub(super) sample_rand: f64,
}

impl Client {
    #[inline]
    pub(crate) fn is_tracing(&self) -> bool {
        self.settings.traces_sample_rate.is_some() || self.hooks.traces_sampler.is_some()
    }

    pub(super) fn sample_trace(&self, question: &Question<'_>) -> Verdict {
        let by_rate =
            |rate| Verdict::of(Decision::by_rate(rate, question.sample_rand), Reason::SampleRate);
        let mut verdict =
            match (question.forced, &self.hooks.traces_sampler, self.settings.traces_sample_rate) {
                (Some(sampled), ..) => by_rate(sampled.into()),
                (_, Some(sampler), _) => {
                    let context =
                        sampling_context(question.metadata, question.fields, question.parent);
                    let rate = self.ask_sampler("traces_sampler", || sampler(&context));
                    rate.map_or_else(
                        |reason| Verdict::of(Decision::by_rate(0.0, 0.0), reason),
                        by_rate,
                    )
                }
                (.., None) => return Verdict::untraced(question.parent),
                (.., Some(rate)) if question.is_crossing && self.has_own_traces_sample_rate => {
                    by_rate(rate)
                }
                _ if question.parent.sampled.is_some() => {
                    Verdict::of(question.parent, Reason::SampleRate)
                }
                (.., Some(rate)) => by_rate(rate),
            };
        if verdict.fate != Fate::Sent {
            return verdict;
        }
        let factor = self.destination.backpressure_factor();
        if let Some(rate) =
            verdict.inherited.rate.filter(|_| factor > 0 && question.forced.is_none())
        {
            let lowered = Decision::by_rate(rate / 2f64.powi(factor as i32), question.sample_rand);
            verdict = Verdict {
                inherited: verdict.inherited,
                ..Verdict::of(lowered, Reason::Backpressure)
            };
        }
        // A stream is checked span by span, as it may outlast the limit.
        if verdict.fate == Fate::Sent
            && !self.streams()
            && self.destination.is_limited(Category::Transaction)
        {
            verdict.fate = Fate::Dropped(Reason::RateLimitBackoff);
        }
        verdict
    }
}

pub(super) fn sampling_context(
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
        name: name_of(metadata, fields.iter()).into_owned(),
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
pub(super) fn derived_sample_rand(trace_id: TraceId, parent: Decision) -> f64 {
    let first_unsampled = |rate: f64| (rate * STEPS as f64).ceil() as u64;
    let steps = match (parent.sampled, parent.rate) {
        (Some(true), Some(rate)) => 0..first_unsampled(rate).max(1),
        (Some(false), Some(rate)) => first_unsampled(rate).min(STEPS - 1)..STEPS,
        _ => 0..STEPS,
    };
    let hash = stable_hash(trace_id.to_string().as_bytes());
    (steps.start + (hash >> 8) % (steps.end - steps.start)) as f64 / STEPS as f64
}
