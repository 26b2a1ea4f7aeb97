//! One project's stretch of a trace: a root span and the spans that go with it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use tracing::Metadata;

use super::finished::{Children, FinishedSpan};
use super::keep::{self, Keep, KeepDecision, KeepReason};
use super::keep_link::{KeepLink, has_failed};
use super::request::Request;
use super::root_name::RootName;
use super::sampling::{Decision, Sampling, SpanOutcome};
use crate::client::Client;
use crate::client::profiles::SegmentProfile;
use crate::context::Fields;
use crate::protocol::{Category, Dsc, NameSource, Reason, SpanId, SpanStatus, Timestamp, TraceId};
use crate::sys::lock;

/// Unsent spans are added to the project's count in steps of this many, as threads share it.
const COUNT_STEP: u64 = 256;

pub(crate) struct Segment {
    pub(crate) client: Arc<Client>,
    pub(crate) request: Arc<Request>,
    /// Its own ids. What is sent has those of [`Self::sent_ids`].
    pub(crate) trace_id: TraceId,
    pub(crate) root_id: SpanId,
    pub(crate) parent_id: Option<SpanId>,
    /// The ids that OpenTelemetry has for its trace and its root.
    pub(crate) adopted: OnceLock<(TraceId, SpanId)>,
    pub(crate) is_timed: bool,
    pub(crate) profile: SegmentProfile,
    pub(crate) metadata: &'static Metadata<'static>,
    pub(crate) sample_rand: f64,
    pub(crate) sampling: Sampling,
    /// The segment whose sampling context this one shares, if not its own.
    pub(crate) head: Option<Arc<Segment>>,
    /// Frozen when it arrives or first leaves.
    pub(crate) dsc: OnceLock<Dsc>,
    /// When the root began, on the wall clock and on the monotonic one.
    pub(super) clock: Option<(Timestamp, Instant)>,
    /// Set when `ServerLayer` describes the same request. It holds that layer's segment, if any.
    pub(crate) replacement: OnceLock<Option<Arc<Segment>>>,
    /// What middleware reported, perhaps after the root had ended.
    pub(crate) failure: OnceLock<SpanStatus>,
    pub(super) keep: Option<KeepLink>,
    unsent_spans: AtomicU64,
    pub(super) name: RootName,
    pub(crate) children: Mutex<Children>,
}

impl Segment {
    /// One that begins its request's trace and samples nothing, until a `SegmentStart` is applied. The
    /// rest is written once it lies where it will stay, which spares copying it.
    #[inline(always)]
    pub(crate) fn new(
        client: &Arc<Client>,
        request: Arc<Request>,
        metadata: &'static Metadata<'static>,
    ) -> Self {
        let (root_id, (trace_id, sample_rand)) = (SpanId::random(), request.own_trace);
        Self {
            client: client.clone(),
            request,
            trace_id,
            root_id,
            parent_id: None,
            adopted: OnceLock::new(),
            is_timed: false,
            profile: SegmentProfile::default(),
            metadata,
            sample_rand,
            sampling: Sampling::untraced(Decision::default()),
            head: None,
            dsc: OnceLock::new(),
            clock: None,
            replacement: OnceLock::new(),
            failure: OnceLock::new(),
            keep: None,
            unsent_spans: AtomicU64::new(0),
            name: RootName::default(),
            children: Mutex::default(),
        }
    }

    /// The segment whose sampling context a segment of `client` below this one shares.
    pub(super) fn head_for(self: &Arc<Self>, client: &Client) -> Option<Arc<Self>> {
        // One that sampled nothing and received nothing has no context worth sharing.
        let has_context = !self.is_untraced() || self.head.is_some() || self.dsc.get().is_some();
        (has_context && self.client.group == client.group)
            .then(|| self.head.as_ref().unwrap_or(self).clone())
    }

    /// The ids of its trace and of its root.
    #[inline]
    pub(crate) fn sent_ids(&self) -> (TraceId, SpanId) {
        self.adopted.get().copied().unwrap_or((self.trace_id, self.root_id))
    }

    /// Gives way to `replacement`, which gets its spans, so that a request is one transaction.
    pub(crate) fn give_way_to(&self, replacement: Option<&Arc<Self>>) {
        if self.replacement.set(replacement.cloned()).is_ok()
            && let Some(heir) = self.heir()
        {
            let children = std::mem::take(&mut *lock(&self.children));
            *lock(&heir.children) = children;
        }
    }

    /// The replacement, if it is sent to the same project.
    pub(crate) fn heir(&self) -> Option<&Arc<Self>> {
        let replacement = self.replacement.get()?.as_ref()?;
        Some(replacement).filter(|it| it.is_recording() && it.takes_spans_of(&self.client))
    }

    /// The segment that stands for its request now: itself, unless it was replaced.
    pub(crate) fn current(self: &Arc<Self>) -> &Arc<Self> {
        match self.replacement.get() {
            Some(Some(replacement)) if replacement.client.group == self.client.group => {
                replacement.current()
            }
            _ => self,
        }
    }

    /// Fails its transaction, unless that has been sent.
    pub(crate) fn fail(&self, status: SpanStatus) {
        let _ = self.failure.set(status);
        self.keep
            .as_ref()
            .filter(|link| link.is_top)
            .inspect(|link| link.keep.fail(self.client.group));
    }

    /// Notes that an error of `client` is sent from within this segment.
    pub(crate) fn note_error(&self, client: &Client) {
        if let Some(link) = &self.keep {
            link.keep.fail(client.group);
            // So that the error itself says that its trace is sent.
            self.decide();
        }
    }

    /// Whether the way in which its root ends may decide that a trace is kept.
    #[inline]
    pub(crate) fn informs_keeping(&self) -> bool {
        self.keep.is_some()
    }

    /// Notes how its root ended. `end` is that moment, if it has been read already.
    #[inline]
    pub(crate) fn note_end(
        &self,
        fields: &Fields,
        observed: SpanStatus,
        end: Option<Timestamp>,
        ends_request: bool,
    ) {
        let Some(link) = &self.keep else { return };
        let has_failed =
            || self.replacement.get().is_none() && has_failed(&self.client, fields, observed);
        link.close_root(&self.client, end, has_failed);
        if link.is_own || ends_request {
            link.keep.end();
        }
    }

    #[inline]
    pub(crate) fn keep_if_candidate(&self) -> Option<&Keep> {
        self.keep.as_ref().filter(|link| link.is_candidate).map(|link| &*link.keep)
    }

    /// Whether it is kept, whatever the sampling said. Once it is, it stays so.
    #[inline]
    pub(crate) fn decide(&self) -> KeepDecision {
        let rate = self.is_sampled().then(|| self.sampling.reported.rate.unwrap_or_default());
        self.keep.as_ref().map_or(KeepDecision::NotKept, |link| link.decide(&self.client, rate))
    }

    #[inline]
    pub(super) fn kept(&self) -> Option<KeepReason> {
        self.keep.as_ref()?.kept.get().copied()
    }

    pub(crate) fn kept_tag(&self) -> Option<(String, String)> {
        self.kept().map(|reason| (keep::TAG.to_owned(), reason.name().to_owned()))
    }

    /// Whether its `children` may take one more span. Unsampled spans have bounds of their own.
    #[inline]
    pub(crate) fn has_room(&self, children: &mut Children, field_bytes: usize) -> bool {
        let unsampled = self.keep.as_ref().filter(|_| !self.is_sampled());
        children.has_room(field_bytes)
            && unsampled.is_none_or(|link| link.has_room(children, field_bytes))
    }

    /// Whether its spans wait for its root, and are neither streamed nor another segment's.
    #[inline]
    pub(crate) fn collects_children(&self) -> bool {
        self.replacement.get().is_none() && !self.client.streams()
    }

    /// Adds a span to its `children`, or counts it as dropped. It runs no code of the application's.
    #[inline(always)]
    pub(crate) fn collect(&self, span: FinishedSpan, fields: &[u8]) {
        let mut children = lock(&self.children);
        if self.has_room(&mut children, fields.len()) {
            children.push(span, fields);
        } else {
            self.count_dropped(Reason::BufferOverflow, Category::Span, 1);
        }
    }

    /// Whether a span of `client`'s route belongs in it, and not in a transaction of its own.
    #[inline]
    pub(crate) fn takes_spans_of(&self, client: &Client) -> bool {
        self.is_timed
            && self.client.destination.is_same(&client.destination)
            && self.client.group == client.group
    }

    /// Whether the ordinary sampling chose it.
    #[inline]
    pub(crate) fn is_sampled(&self) -> bool {
        self.sampling.outcome == SpanOutcome::Sent
    }

    /// Whether a span with this `sentry.sampled` may be a part of it.
    #[inline]
    pub(crate) fn agrees_with(&self, forced: bool) -> bool {
        self.sampling.reported.sampled == Some(forced) && (forced || !self.is_recording())
    }

    /// Whether its spans are timed, as it is sampled or may yet be kept.
    #[inline]
    pub(crate) fn is_recording(&self) -> bool {
        self.clock.is_some()
    }

    #[inline]
    pub(crate) fn is_untraced(&self) -> bool {
        self.sampling.outcome == SpanOutcome::Untraced
    }

    /// Whether `ignore_transactions` named it, which also silences the projects that it calls.
    #[inline]
    pub(crate) fn is_ignored(&self) -> bool {
        self.sampling.outcome == SpanOutcome::Dropped(Reason::Ignored)
    }

    /// When the root began, if it is recording.
    #[inline]
    pub(crate) fn started(&self) -> Option<Timestamp> {
        self.clock.map(|(started, _)| started)
    }

    /// The time on this segment's clock, if it is recording.
    #[inline]
    pub(crate) fn now(&self) -> Option<Timestamp> {
        // The monotonic clock stands still while the machine is suspended, so it is only for when
        // the wall clock has been set back.
        let (clock, now) = (self.clock.as_ref()?, Timestamp::now());
        Some(if now >= clock.0 { now } else { by_monotonic_clock(clock) })
    }

    /// Follows the root span's fields, so that errors and headers carry the latest name.
    pub(crate) fn rename(&self, root_fields: &Fields) {
        self.name.set(self.metadata, root_fields);
    }

    pub(crate) fn name(&self) -> (String, NameSource) {
        self.name.get(self.metadata)
    }

    /// The bytes that it keeps alive once its request has ended.
    pub(crate) fn size(&self) -> usize {
        let own =
            |it: &Self| size_of::<Self>() + it.name.size() + it.dsc.get().map_or(0, Dsc::size);
        size_of::<Request>()
            + self.request.incoming.get().map_or(0, Fields::size)
            + own(self)
            + self.head.as_deref().map_or(0, own)
    }

    /// Its name as another project may show it.
    pub(crate) fn scrubbed_name(&self) -> String {
        let mut name = self.name().0;
        self.client.scrubber.text(&mut name);
        name
    }

    /// Counts a child span that ended while this segment was not recording.
    #[inline]
    pub(crate) fn skip_child(&self) {
        if let SpanOutcome::Dropped(reason) = self.sampling.outcome
            && self.unsent_spans.fetch_add(1, Ordering::Relaxed) % COUNT_STEP == COUNT_STEP - 1
        {
            self.count_dropped(reason, Category::Span, COUNT_STEP);
        }
    }

    /// Counts the root of a segment that was not recording.
    #[inline(never)]
    pub(crate) fn skip_root(&self) {
        if !self.is_untraced() && self.replacement.get().is_none() {
            self.count_unsampled(self.unsent_spans.load(Ordering::Relaxed) % COUNT_STEP + 1);
        }
    }

    /// Counts it as dropped, with so many spans.
    #[inline(always)]
    pub(crate) fn count_unsampled(&self, spans: u64) {
        self.count_dropped(self.unsampled_reason(), Category::Span, spans);
        if !self.client.streams() {
            self.count_dropped(self.unsampled_reason(), Category::Transaction, 1);
        }
    }

    #[inline]
    pub(crate) fn unsampled_reason(&self) -> Reason {
        match self.sampling.outcome {
            SpanOutcome::Dropped(reason) => reason,
            SpanOutcome::Sent | SpanOutcome::Untraced => Reason::SampleRate,
        }
    }

    /// A route that is switched off reports nothing, not even its losses.
    #[inline(never)]
    pub(crate) fn count_dropped(&self, reason: Reason, category: Category, quantity: u64) {
        if self.client.is_on() {
            self.client.destination.count_dropped(reason, category, quantity);
        }
    }
}

#[cold]
fn by_monotonic_clock((started, instant): &(Timestamp, Instant)) -> Timestamp {
    started.plus(instant.elapsed())
}
