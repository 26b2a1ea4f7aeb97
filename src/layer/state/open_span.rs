//! Our state for one open span.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use tracing::Metadata;
use tracing::level_filters::LevelFilter;

use super::otel_ids::OtelIds;
use super::request_history::RequestHistory;
use super::route_ref::{RouteRef, RoutingView};
use crate::client::Client;
use crate::client::traces::{Request, Segment};
use crate::config::{Filter, SpanMatch};
use crate::context::{Fields, IsolationGroup};
use crate::protocol::{CheckIn, Link, SpanId, SpanStatus, Timestamp};
use crate::sys::{host, lock};

/// A spare span keeps a buffer of fields up to this size.
const MAX_SPARE_BYTES: usize = 512;

/// What a span is to Sentry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SpanKind {
    /// It begins a segment.
    Root,
    /// It is a span in its parent's segment.
    Child,
    /// It is not timed, but gives its fields to the errors and logs inside it.
    Context,
    /// Its route does not want it. It only passes on what lies around it.
    Hidden,
}

/// Where a span lies in its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    /// It stands for the request, and keeps its [`RequestHistory`].
    Request,
    /// It lies between that span and the handler, and is passed over.
    Middleware,
    Inner,
}

pub(crate) struct OpenSpan {
    pub(crate) id: u64,
    pub(crate) metadata: &'static Metadata<'static>,
    pub(crate) parent: Option<Arc<OpenSpan>>,
    /// `None` if the spans here and above exist only for other layers.
    pub(crate) request: Option<Arc<Request>>,
    /// `None` if no span here or above is wanted.
    pub(crate) segment: Option<Arc<Segment>>,
    /// What `inherit` means in this span; `None` for no route at all.
    pub(crate) route: Option<RouteRef>,
    /// Whether a `sentry.route` field here or above chose `route`, which `None` then means `off`.
    pub(crate) is_overridden: bool,
    /// `sentry.sampled`, here or above.
    pub(crate) forced: Option<bool>,
    pub(crate) kind: SpanKind,
    pub(crate) depth: Depth,
    pub(crate) starts_request: bool,
    pub(crate) is_middleware: bool,
    pub(crate) may_be_request: bool,
    /// Whether it has a `sentry.monitor` field, recorded yet or not.
    pub(crate) may_check_in: bool,
    /// Its own id and its parent's; those of the span above if it is not timed.
    pub(crate) ids: Option<(SpanId, Option<SpanId>)>,
    pub(crate) otel: OtelIds,
    /// Set if it is timed and its segment is recording.
    pub(crate) start: Option<Timestamp>,
    pub(crate) thread: u32,
    /// The span directives that are about it.
    pub(crate) matches: Box<[(Arc<Filter>, SpanMatch)]>,
    pub(crate) progress: Progress,
    pub(crate) data: Mutex<SpanData>,
    /// Whether [`Self::let_go`] has emptied it.
    is_spare: bool,
}

#[derive(Default)]
pub(crate) struct Progress {
    /// Counted only while the segment is recording.
    open_children: AtomicU32,
    /// When it was last left, if a child was open then; else 0.
    left_at: AtomicU64,
    has_failed: AtomicBool,
    is_closed: AtomicBool,
    /// Whether a span of our own middleware describes the same call, so that this one is not sent.
    pub(crate) is_superseded: AtomicBool,
    /// The callsite of the handler in its history, as `handler.rs` writes it.
    pub(super) handler: AtomicUsize,
    /// A span made by a destructor during a panic did not itself fail.
    began_in_panic: bool,
}

#[derive(Default)]
pub(crate) struct SpanData {
    pub(crate) fields: Fields,
    pub(crate) links: Vec<Link>,
    pub(crate) history: Option<Box<RequestHistory>>,
    pub(crate) monitor: Option<Box<(CheckIn, Instant)>>,
}

impl OpenSpan {
    /// Puts memory for a span in `place`, to be filled by [`Self::begin`].
    #[cold]
    pub(crate) fn blank<'a>(
        place: &'a mut Option<Arc<Self>>,
        metadata: &'static Metadata<'static>,
        otel: OtelIds,
    ) -> Option<&'a mut Self> {
        let blank = Arc::new(Self {
            id: 0,
            metadata,
            parent: None,
            request: None,
            segment: None,
            route: None,
            is_overridden: false,
            forced: None,
            kind: SpanKind::Hidden,
            depth: Depth::Inner,
            starts_request: false,
            is_middleware: false,
            may_be_request: false,
            may_check_in: false,
            ids: None,
            otel,
            start: None,
            thread: 0,
            matches: Box::default(),
            progress: Progress::default(),
            data: Mutex::default(),
            is_spare: true,
        });
        Arc::get_mut(place.insert(blank))
    }

    /// Makes a blank or closed one a hidden span below `parent`, but for its route. It is written in
    /// place, which spares copying and dropping a whole span.
    #[inline(always)]
    pub(crate) fn begin(
        &mut self,
        id: u64,
        metadata: &'static Metadata<'static>,
        parent: Option<&Arc<Self>>,
    ) {
        if !std::mem::take(&mut self.is_spare) {
            self.let_go_late();
        }
        (self.id, self.metadata, self.thread) = (id, metadata, host::thread_id());
        self.parent = parent.inspect(|parent| parent.adopt_child()).cloned();
        share(&mut self.request, parent.and_then(|parent| parent.request.as_ref()));
        share(&mut self.segment, parent.and_then(|parent| parent.segment.as_ref()));
        (self.forced, self.ids) = parent.map_or((None, None), |parent| (parent.forced, parent.ids));
        (self.kind, self.depth, self.start) = (SpanKind::Hidden, Depth::Inner, None);
        (self.is_overridden, self.starts_request, self.is_middleware) = (false, false, false);
        (self.may_be_request, self.may_check_in) = (false, false);
        self.otel.forget();

        self.progress =
            Progress { began_in_panic: std::thread::panicking(), ..Progress::default() };
    }

    /// For one that something else still referred to when it closed.
    #[cold]
    fn let_go_late(&mut self) {
        self.let_go();
        self.is_spare = false;
    }

    #[inline(always)]
    pub(crate) fn set_route(&mut self, view: &Arc<RoutingView>, index: usize) {
        match &mut self.route {
            Some(route) if Arc::ptr_eq(&route.view, view) => route.index = index,
            _ => self.set_route_in_new_view(view, index),
        }
    }

    #[cold]
    fn set_route_in_new_view(&mut self, view: &Arc<RoutingView>, index: usize) {
        self.route = Some(RouteRef { view: view.clone(), index });
    }

    /// Makes it a spare. It keeps its request, segment and route, which the next span is likely to
    /// share.
    #[inline(always)]
    pub(crate) fn let_go(&mut self) {
        self.own_data().recycle();
        (self.parent, self.is_spare) = (None, true);
        if !self.matches.is_empty() {
            self.matches = Box::default();
        }
    }

    #[inline]
    pub(crate) fn own_data(&mut self) -> &mut SpanData {
        self.data.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    /// It and the spans above it, innermost first.
    pub(crate) fn ancestors(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |span| span.parent.as_deref())
    }

    /// The client of the route that it began in, whether or not that is switched on now.
    #[inline]
    pub(crate) fn client(&self) -> Option<&Arc<Client>> {
        let route = self.route.as_ref()?;
        route.view.0.routes[route.index].client()
    }

    pub(crate) fn group(&self) -> IsolationGroup {
        self.client().map_or(IsolationGroup::SHARED, |client| client.group)
    }

    /// `work` runs under the span's lock.
    pub(crate) fn with_history<T>(&self, work: impl FnOnce(&mut RequestHistory) -> T) -> T {
        work(lock(&self.data).history.get_or_insert_default())
    }

    /// The nearest span, from this one up, that its route wants.
    pub(crate) fn visible(&self) -> Option<&Self> {
        self.ancestors().find(|span| span.kind != SpanKind::Hidden)
    }

    /// The id that a span below it gives as its parent's. A root that is not timed is never sent.
    #[inline]
    pub(crate) fn id_for_children(&self) -> Option<SpanId> {
        let (segment, (own, _)) = (self.segment.as_ref()?, self.ids?);
        if segment.is_timed { Some(own) } else { segment.parent_id }
    }

    /// The level that this span and those above it enable under `filter`.
    pub(crate) fn level_in_scope(&self, filter: &Arc<Filter>) -> LevelFilter {
        let matches = self.ancestors().flat_map(|span| &span.matches);
        // After a reload the same directives are another object.
        let is_same = |other: &Arc<Filter>| {
            Arc::ptr_eq(other, filter) || other.to_string() == filter.to_string()
        };
        matches
            .filter(|(other, _)| is_same(other))
            .map(|(_, found)| found.level())
            .max()
            .unwrap_or(LevelFilter::OFF)
    }

    #[inline]
    fn is_recording(&self) -> bool {
        self.segment.as_ref().is_some_and(|segment| segment.is_recording())
    }

    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        !self.progress.is_closed.load(Relaxed)
    }

    #[inline]
    pub(crate) fn adopt_child(&self) {
        if self.is_recording() {
            self.progress.open_children.fetch_add(1, Relaxed);
        }
    }

    /// `tracing` keeps a span open until its children close, and does not tell us when its own
    /// handle is dropped. So a span that is left while a child lives on ends at that moment,
    /// unless it is entered again.
    #[inline(always)]
    pub(crate) fn leave(&self) {
        if self.is_unwinding() {
            self.fail();
        }
        if self.start.is_some() {
            // The other layer may have forgotten the span by the time that we see it close.
            self.otel.get(self.id);
            let has_children = self.progress.open_children.load(Relaxed) > 0;
            self.progress.left_at.store(if has_children { self.now().0 } else { 0 }, Relaxed);
        }
    }

    #[inline(never)]
    fn now(&self) -> Timestamp {
        self.segment.as_ref().and_then(|segment| segment.now()).unwrap_or_default()
    }

    #[inline(always)]
    fn is_unwinding(&self) -> bool {
        std::thread::panicking() && !self.progress.began_in_panic
    }

    /// Marks it as failed, and the spans above it up to one that is timed.
    #[cold]
    pub(crate) fn fail(&self) {
        for span in self.ancestors() {
            span.progress.has_failed.store(true, Relaxed);
            if matches!(span.kind, SpanKind::Root | SpanKind::Child) {
                break;
            }
        }
    }

    #[inline(always)]
    pub(crate) fn close(&self) {
        self.progress.is_closed.store(true, Relaxed);
        if let Some(parent) = self.parent.as_ref().filter(|parent| parent.is_recording()) {
            parent.progress.open_children.fetch_sub(1, Relaxed);
        }
    }

    /// When it ended, if before now, and how. It `is_aborted` if the process shuts down meanwhile.
    #[inline(always)]
    pub(crate) fn ending(&self, is_aborted: bool) -> (Option<Timestamp>, SpanStatus) {
        let left_at = Some(Timestamp(self.progress.left_at.load(Relaxed))).filter(|at| at.0 != 0);
        // A span that had ended, and that a panicking child only kept open, has not failed.
        let has_failed =
            self.progress.has_failed.load(Relaxed) || self.is_unwinding() && left_at.is_none();
        let unfailed = if is_aborted { SpanStatus::Aborted } else { SpanStatus::Ok };
        (
            left_at.filter(|_| !is_aborted),
            if has_failed { SpanStatus::InternalError } else { unfailed },
        )
    }

    /// Its segment, unless another span is sent in its place.
    #[inline(always)]
    pub(crate) fn own_segment(&self) -> Option<&Arc<Segment>> {
        self.segment.as_ref().filter(|_| !self.progress.is_superseded.load(Relaxed))
    }
}

impl SpanData {
    /// Empties it, and keeps the memory that the next span can use.
    #[inline]
    pub(crate) fn recycle(&mut self) {
        self.fields.recycle(MAX_SPARE_BYTES);
        if let Some(history) = &mut self.history {
            history.clear();
        }
        if self.monitor.is_some() || !self.links.is_empty() {
            self.recycle_the_rest();
        }
    }

    #[cold]
    fn recycle_the_rest(&mut self) {
        (self.links, self.monitor) = Default::default();
    }
}

/// Makes `own` refer to what `other` does, and touches no count if it does already.
#[inline(always)]
fn share<T>(own: &mut Option<Arc<T>>, other: Option<&Arc<T>>) {
    if own.as_ref().map(Arc::as_ptr) != other.map(Arc::as_ptr) {
        *own = other.cloned();
    }
}

impl Drop for OpenSpan {
    /// A thread's cache may hold the last link to a long chain, which must not recurse.
    #[inline]
    fn drop(&mut self) {
        let mut parent = self.parent.take();
        while let Some(mut last) = parent.and_then(Arc::into_inner) {
            parent = last.parent.take();
        }
    }
}
