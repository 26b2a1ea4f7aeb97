//! One project's stretch of a trace: a root span and the spans that go with it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use tracing::Metadata;

use super::finished::{FinishedSpan, name_of};
use super::lineage::Lineage;
use super::sampling::{self, Decision, Fate, Question, Verdict};
use super::transaction::Children;
use super::{stream, transaction};
use crate::client::profiles::{FinishedProfile, Profiler, SegmentProfile};
use crate::client::request::Request;
use crate::client::{Client, RouterScope};
use crate::context::fields::Fields;
use crate::context::role::{Role, Roles};
use crate::context::scope::Scope;
use crate::protocol::ids::{SpanId, TraceId};
use crate::protocol::outcome::{Category, Quantities, Reason};
use crate::protocol::propagation::Dsc;
use crate::protocol::session::Health;
use crate::protocol::span::SpanStatus;
use crate::protocol::time::Timestamp;
use crate::protocol::transaction::NameSource;
use crate::sys::lock;

/// Unsent spans are added to the project's count in steps of this many, as threads share it.
const COUNT_STEP: u64 = 256;

/// What a segment continues.
pub(crate) enum Parent<'a> {
    None,
    /// A segment in this process, and the span in it to attach to.
    Local(&'a Arc<Segment>, Option<SpanId>),
    /// The `sentry.trace` and `sentry.baggage` fields.
    Remote,
}

/// The root span of a new segment.
pub(crate) struct Start<'a> {
    pub(crate) metadata: &'static Metadata<'static>,
    pub(crate) fields: &'a Fields,
    pub(crate) parent: Parent<'a>,
    pub(crate) request: Arc<Request>,
    /// The segment that other middleware began for the same request.
    pub(crate) replaces: Option<&'a Segment>,
    /// An untimed root only gives the errors in it a trace.
    pub(crate) is_timed: bool,
    pub(crate) forced: Option<bool>,
    pub(crate) profiler: Option<&'a Profiler>,
}

pub(crate) struct Segment {
    pub(crate) client: Arc<Client>,
    pub(crate) request: Arc<Request>,
    pub(crate) trace_id: TraceId,
    pub(crate) root_id: SpanId,
    pub(crate) parent_id: Option<SpanId>,
    pub(crate) is_timed: bool,
    pub(crate) profile: SegmentProfile,
    pub(super) metadata: &'static Metadata<'static>,
    pub(super) sample_rand: f64,
    pub(super) verdict: Verdict,
    /// The segment whose sampling context this one shares, if not its own.
    pub(super) head: Option<Arc<Segment>>,
    /// Frozen when it arrives or first leaves.
    pub(super) dsc: OnceLock<Dsc>,
    /// The wall clock is read once; later times add the monotonic clock, which cannot step back.
    clock: Option<(Timestamp, Instant)>,
    /// Set when `ServerLayer` describes the same request. It holds that layer's segment, if any.
    replacement: OnceLock<Option<Arc<Segment>>>,
    /// What middleware reported, perhaps after the root had ended.
    failure: OnceLock<SpanStatus>,
    unsent_spans: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    name: Option<(String, NameSource)>,
    children: Children,
}

impl Segment {
    /// Runs the sampler, so it must be called under no lock.
    pub(crate) fn start(client: &Arc<Client>, start: Start<'_>) -> Self {
        let Start { metadata, fields, parent, request, replaces, is_timed, forced, profiler } =
            start;
        let first = |fields: Option<&Fields>| {
            let remote = fields.and_then(|fields| Lineage::remote(client, fields));
            remote.unwrap_or_else(|| Lineage::new(request.trace_for_segment()))
        };
        let (lineage, is_crossing) = match parent {
            Parent::None => (first(request.incoming.get()), false),
            Parent::Remote => (first(Some(fields)), false),
            Parent::Local(segment, span) => (
                Lineage::local(client, segment, span),
                !segment.client.destination.is_same(&client.destination),
            ),
        };
        let Lineage { trace_id, parent_id, sample_rand, decision, head, dsc } = lineage;
        let ignored = &client.settings.ignore_transactions;
        let verdict = if !is_timed {
            Verdict::untraced(
                forced.map_or(decision, |forced| Decision::by_rate(forced.into(), sample_rand)),
            )
        } else if !ignored.is_empty()
            && client.is_tracing()
            && ignored.matches(&name_of(metadata, fields.iter()))
        {
            Verdict::of(Decision::by_rate(0.0, sample_rand), Reason::Ignored)
        } else {
            client.sample_trace(&Question {
                metadata,
                fields,
                forced,
                parent: decision,
                is_crossing,
                sample_rand,
            })
        };
        client.join_request(&request, Health::Clean);
        let clock = (verdict.fate == Fate::Sent).then(|| (Timestamp::now(), Instant::now()));
        let profile = profiler.zip(clock).map(|(profiler, (started, _))| {
            profiler
                .begin(client, started, || sampling::sampling_context(metadata, fields, decision))
        });
        let segment = Self {
            client: client.clone(),
            request,
            trace_id,
            // Spans that are open in the replaced segment name its root as their parent.
            root_id: replaces.map_or_else(SpanId::random, |replaced| replaced.root_id),
            parent_id,
            is_timed,
            metadata,
            sample_rand,
            verdict,
            head,
            dsc: dsc.map_or_else(OnceLock::new, OnceLock::from),
            clock,
            profile: profile.unwrap_or_default(),
            replacement: OnceLock::new(),
            failure: OnceLock::new(),
            unsent_spans: AtomicU64::new(0),
            state: Mutex::default(),
        };
        segment.rename(fields);
        segment
    }

    /// Gives way to `replacement`, which gets its spans, so that a request is one transaction.
    pub(crate) fn give_way_to(&self, replacement: Option<&Arc<Self>>) {
        if self.replacement.set(replacement.cloned()).is_ok()
            && let Some(heir) = self.heir()
        {
            let children = std::mem::take(&mut lock(&self.state).children);
            lock(&heir.state).children = children;
        }
    }

    /// The replacement, if it is sent to the same project.
    fn heir(&self) -> Option<&Arc<Self>> {
        let replacement = self.replacement.get()?.as_ref()?;
        Some(replacement).filter(|it| it.is_recording() && it.takes_spans_of(&self.client))
    }

    /// The segment that stands for its request now: itself, unless it was replaced.
    pub(crate) fn current(self: &Arc<Self>) -> &Arc<Self> {
        match self.replacement.get() {
            Some(Some(replacement)) if replacement.client.realm == self.client.realm => {
                replacement.current()
            }
            _ => self,
        }
    }

    /// Fails its transaction, unless that has been sent.
    pub(crate) fn fail(&self, status: SpanStatus) {
        let _ = self.failure.set(status);
    }

    /// Whether a span of `client`'s route belongs in it, and not in a transaction of its own.
    #[inline]
    pub(crate) fn takes_spans_of(&self, client: &Client) -> bool {
        self.is_timed
            && self.client.destination.is_same(&client.destination)
            && self.client.realm == client.realm
    }

    /// Whether its spans are timed and kept.
    #[inline]
    pub(crate) fn is_recording(&self) -> bool {
        self.clock.is_some()
    }

    #[inline]
    pub(crate) fn is_untraced(&self) -> bool {
        self.verdict.fate == Fate::Untraced
    }

    /// Whether `ignore_transactions` named it, which also silences the projects that it calls.
    #[inline]
    pub(crate) fn is_ignored(&self) -> bool {
        self.verdict.fate == Fate::Dropped(Reason::Ignored)
    }

    pub(crate) fn sampled(&self) -> Option<bool> {
        self.verdict.reported.sampled
    }

    /// When the root began, if it is recording.
    #[inline]
    pub(crate) fn started(&self) -> Option<Timestamp> {
        self.clock.map(|(started, _)| started)
    }

    /// The time on this segment's clock, if it is recording.
    #[inline]
    pub(crate) fn now(&self) -> Option<Timestamp> {
        self.clock.map(|(started, instant)| started.plus(instant.elapsed()))
    }

    /// Follows the root span's fields, so that errors and headers carry the latest name.
    #[inline]
    pub(crate) fn rename(&self, root_fields: &Fields) {
        if root_fields.roles().has_any(Roles::NAMING) {
            let source = root_fields.text(Role::NameSource).and_then(NameSource::from_name);
            let is_named = root_fields.roles().has_any(Roles::of(&[Role::Name, Role::OtelName]));
            let source =
                source.unwrap_or(if is_named { NameSource::Custom } else { NameSource::Component });
            let name = name_of(self.metadata, root_fields.iter()).into_owned();
            lock(&self.state).name = Some((name, source));
        }
    }

    pub(crate) fn name(&self) -> (String, NameSource) {
        let name = lock(&self.state).name.clone();
        name.unwrap_or_else(|| (self.metadata.name().to_owned(), NameSource::Component))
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
        if let Fate::Dropped(reason) = self.verdict.fate
            && self.unsent_spans.fetch_add(1, Ordering::Relaxed) % COUNT_STEP == COUNT_STEP - 1
        {
            self.count_dropped(reason, Category::Span, COUNT_STEP);
        }
    }

    /// Counts the root of a segment that was not recording.
    #[inline]
    pub(crate) fn skip_root(&self) {
        if let Fate::Dropped(reason) = self.verdict.fate
            && self.replacement.get().is_none()
        {
            self.count_dropped(
                reason,
                Category::Span,
                self.unsent_spans.load(Ordering::Relaxed) % COUNT_STEP + 1,
            );
            if !self.client.streams() {
                self.count_dropped(reason, Category::Transaction, 1);
            }
        }
    }

    /// A route that is switched off reports nothing, not even its losses.
    #[inline]
    pub(crate) fn count_dropped(&self, reason: Reason, category: Category, quantity: u64) {
        if self.client.is_on() {
            self.client.destination.count_dropped(reason, category, quantity);
        }
    }

    #[inline]
    pub(crate) fn finish_child(
        self: &Arc<Self>,
        span: FinishedSpan,
        fields: &Fields,
        router_scope: impl FnOnce() -> RouterScope,
    ) {
        if self.replacement.get().is_some() {
            match self.heir() {
                Some(heir) => heir.finish_child(span, fields, router_scope),
                None => self.count_dropped(Reason::SampleRate, Category::Span, 1),
            }
        } else if self.client.streams() {
            let scope = self.request.store.scope(self.client.realm);
            stream::send(self, span, fields.clone(), scope, router_scope());
        } else if !lock(&self.state).children.push(span, fields) {
            self.count_dropped(Reason::BufferOverflow, Category::Span, 1);
        }
    }

    /// `tracing` closes a span after all of its children, so the transaction is complete. If
    /// `waits`, it is held until the request ends.
    pub(crate) fn finish_root(
        self: &Arc<Self>,
        root: FinishedSpan,
        fields: Fields,
        router_scope: RouterScope,
        waits: bool,
    ) {
        let profile = self.profile.finish();
        if self.replacement.get().is_some() || !self.client.is_on() {
            return;
        }
        let scope = self.request.store.scope(self.client.realm);
        let finished =
            FinishedSegment { segment: self.clone(), root, fields, profile, scope, router_scope };
        if waits { self.request.hold(&self.client.destination, finished) } else { finished.send() }
    }
}

/// A segment whose root has ended.
pub(crate) struct FinishedSegment {
    pub(super) segment: Arc<Segment>,
    pub(super) root: FinishedSpan,
    pub(super) fields: Fields,
    pub(super) profile: FinishedProfile,
    pub(super) scope: Option<Arc<Scope>>,
    pub(super) router_scope: RouterScope,
}

impl FinishedSegment {
    pub(crate) fn size(&self) -> usize {
        size_of::<Self>()
            + size_of::<Segment>()
            + self.fields.bytes().len()
            + lock(&self.segment.state).children.size()
            + self.profile.size().unwrap_or(0)
            + self.scope.as_ref().map_or(0, |scope| scope.size())
    }

    pub(crate) fn quantities(&self) -> Quantities {
        match self.segment.client.streams() {
            true => vec![(Category::Span, 1)],
            false => transaction::quantities(lock(&self.segment.state).children.len()),
        }
    }

    pub(crate) fn send(mut self) {
        self.root.status = self.segment.failure.get().copied().unwrap_or(self.root.status);
        // Only a transaction can carry the profile of a launch.
        if self.segment.client.streams() && self.profile.size().is_none() {
            stream::send(&self.segment, self.root, self.fields, self.scope, self.router_scope);
        } else {
            let children = std::mem::take(&mut lock(&self.segment.state).children);
            transaction::send(self, children);
        }
    }
}
