//! Gives a new segment its trace and its sampling.
//!
//! Each request comes through here once, with the processor's caches cold, so the size of the code
//! counts. What an unsampled request with no parent does not need is kept out of line. Doing so here
//! and where spans close, and lending the middleware's values, saves a service 7 to 10% at a rate of 1%.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use super::finished::name_of;
use super::keep_link::KeepLink;
use super::parent::TraceParent;
use super::sampling::{self, Decision, Sampling, SamplingInput};
use super::segment::Segment;
use crate::client::profiles::Profiler;
use crate::context::{Fields, Role};
use crate::protocol::{Reason, SpanId, Timestamp, TraceId};

/// What a segment continues.
pub(crate) enum Parent<'a> {
    None,
    /// A segment in this process, and the span in it to attach to.
    Local(&'a Arc<Segment>, Option<SpanId>),
    /// The `sentry.trace` and `sentry.baggage` fields.
    Remote,
}

/// The root span of a new segment.
pub(crate) struct SegmentStart<'a> {
    pub(crate) fields: &'a Fields,
    pub(crate) parent: Parent<'a>,
    pub(crate) starts_request: bool,
    /// Whether any route keeps failed or slow traces.
    pub(crate) may_be_kept: bool,
    /// The segment that other middleware began for the same request.
    pub(crate) replaces: Option<&'a Segment>,
    /// An untimed root only gives the errors in it a trace.
    pub(crate) is_timed: bool,
    pub(crate) forced: Option<bool>,
    pub(crate) profiler: Option<&'a Profiler>,
}

/// What a segment takes over from its parent, besides ids.
#[derive(Default)]
struct Inherited {
    decision: Decision,
    /// Whether the parent goes to another project.
    is_crossing: bool,
    /// Whether it has a trace of its own, and not its request's.
    is_apart: bool,
}

impl SegmentStart<'_> {
    /// Completes a new `segment`. It runs the sampler, so it must be called under no lock.
    #[inline(always)]
    pub(crate) fn apply_to(&self, segment: &mut Segment) {
        let begins_trace = match self.parent {
            Parent::None => self.starts_request && segment.request.incoming.get().is_none(),
            Parent::Local(..) => false,
            Parent::Remote => self.fields.get(Role::Trace).is_none_or(|header| header.is_empty()),
        };
        let inherited = if begins_trace { Inherited::default() } else { self.join_trace(segment) };
        // Spans that are open in the replaced segment name its root as their parent.
        segment.root_id = self.replaces.map_or(segment.root_id, |replaced| replaced.root_id);
        segment.is_timed = self.is_timed;
        segment.sampling = self.sample(segment, &inherited);
        segment.name.start(segment.metadata, self.fields);
        if segment.is_sampled() || self.may_be_kept {
            self.begin_recording(segment, &inherited);
        }
    }

    #[inline(never)]
    fn join_trace(&self, segment: &mut Segment) -> Inherited {
        let (client, request, mut inherited) =
            (&segment.client, &segment.request, Inherited::default());
        let parent = match self.parent {
            Parent::None => {
                inherited.is_apart = !self.starts_request && !request.shares_trace();
                let remote = request.incoming.get().and_then(|it| TraceParent::remote(client, it));
                let apart = || TraceParent::new((TraceId::random(), sampling::new_sample_rand()));
                remote.or_else(|| inherited.is_apart.then(apart))
            }
            Parent::Remote => TraceParent::remote(client, self.fields),
            Parent::Local(above, parent_id) => {
                inherited.is_crossing = !above.client.destination.is_same(&client.destination);
                segment.head = above.head_for(client);
                let trace = TraceParent::new((above.trace_id, above.sample_rand));
                Some(TraceParent { parent_id, decision: above.sampling.inherited, ..trace })
            }
        };
        if let Some(TraceParent { trace_id, parent_id, sample_rand, decision, dsc }) = parent {
            (segment.trace_id, segment.parent_id, segment.sample_rand) =
                (trace_id, parent_id, sample_rand);
            segment.dsc = dsc.map_or_else(OnceLock::new, OnceLock::from);
            inherited.decision = decision;
        }
        inherited
    }

    #[inline(always)]
    fn sample(&self, segment: &Segment, inherited: &Inherited) -> Sampling {
        let (Self { fields, forced, .. }, Segment { metadata, sample_rand, .. }) = (self, segment);
        let (client, forced, sample_rand) = (&*segment.client, *forced, *sample_rand);
        let Inherited { decision: parent, is_crossing, .. } = *inherited;
        if !self.is_timed {
            let by_force = |forced: bool| Decision::by_rate(forced.into(), sample_rand);
            Sampling::untraced(forced.map_or(parent, by_force))
        } else if !client.settings.ignore_transactions.is_empty() && self.is_ignored(segment) {
            Sampling::of(Decision::by_rate(0.0, sample_rand), Reason::Ignored)
        } else {
            let input =
                SamplingInput { metadata, fields, forced, parent, is_crossing, sample_rand };
            sampling::sample(client, &input)
        }
    }

    #[cold]
    fn is_ignored(&self, segment: &Segment) -> bool {
        let ignored = &segment.client.settings.ignore_transactions;
        segment.client.is_tracing()
            && ignored.matches(&name_of(segment.metadata, self.fields.iter()).0)
    }

    /// Starts the clock and the profile of a segment that is sampled within the limits, or may be kept.
    #[inline(never)]
    fn begin_recording(&self, segment: &mut Segment, inherited: &Inherited) {
        if segment.is_sampled() {
            let (is_forced, sample_rand) = (self.forced.is_some(), segment.sample_rand);
            sampling::limit(&segment.client, &mut segment.sampling, is_forced, sample_rand);
        }
        let is_candidate = self.may_be_kept
            && segment.client.keeps_traces()
            && self.forced != Some(false)
            && segment.sampling.may_be_kept();
        if segment.is_sampled() || is_candidate {
            segment.clock = Some((Timestamp::now(), Instant::now()));
        }
        if self.may_be_kept {
            segment.keep = Some(self.link_to_keep(segment, inherited.is_apart, is_candidate));
        }
        if let Some((profiler, started)) = self.profiler.zip(segment.started())
            && segment.is_sampled()
        {
            let context =
                || sampling::sampling_context(segment.metadata, self.fields, inherited.decision);
            segment.profile = profiler.begin(&segment.client, started, context);
        }
    }

    /// A new segment shares the decision of the one above it in its request, else that of the request
    /// whose trace it is in.
    #[inline(always)]
    fn link_to_keep(&self, segment: &Segment, is_apart: bool, is_candidate: bool) -> KeepLink {
        let (group, request) = (segment.client.group, &segment.request);
        let above = match self.parent {
            Parent::Local(above, _) if Arc::ptr_eq(&above.request, request) => {
                above.keep.as_ref().map(|link| (above, link))
            }
            _ => None,
        };
        let shared =
            above.map(|(_, link)| &link.keep).or_else(|| (!is_apart).then(|| request.keep()));
        let (is_own, keep) = (shared.is_none(), shared.cloned().unwrap_or_default());
        let is_top = above.is_none_or(|(above, link)| {
            above.client.group != group || link.is_top && !above.is_timed
        });
        let top_since =
            (is_top && self.is_timed).then(|| segment.started().unwrap_or_else(Timestamp::now));
        top_since.inspect(|&since| keep.open_root(group, since));
        KeepLink { keep, is_own, is_top, top_since, is_candidate, kept: OnceLock::new() }
    }
}
