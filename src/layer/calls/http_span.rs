//! The span of a request that our own middleware serves or makes, whatever the framework.
//!
//! No filter of the subscriber may hide it, or requests would mix. So it is made without `tracing`'s
//! macros, which would ask, and what it reports goes to our layers alone.

use std::error::Error;
use std::panic::Location;

use std::sync::Arc;
use std::task::Poll;

use tracing::field::Value as FieldValue;
use tracing::level_filters::LevelFilter;
use tracing::span::Id;
use tracing::{Dispatch, Event, Level, Metadata, Span};
use tracing_core::callsite::DefaultCallsite;
use tracing_core::{Callsite, Kind};

use super::headers::TraceHeaders;
use crate::config::hooks::Hint;
use crate::context::conventions::{GRPC_STATUS, HTTP_STATUS};
use crate::context::{Fields, HttpRequest, Key, Role};
use crate::layer::records::context::RecordContext;
use crate::layer::records::events;
use crate::layer::records::middleware::FailedRequest;
use crate::layer::state::last_failure::{self, LastFailure};
use crate::layer::state::layer_state::LayerState;
use crate::layer::state::open_span::OpenSpan;
use crate::layer::state::prefilled::Prefilled;
use crate::layer::state::thread_cache::{self, ThreadCache};
use crate::layer::subscriber::lookup::for_each_layer;
use crate::protocol::{Breadcrumb, ResponseStatus, SpanStatus};
use crate::router::targets::{OUTGOING_REQUEST, SERVED_REQUEST, TOWER};
use crate::sys::lock;
use crate::sys::thread::is_muted;

macro_rules! callsite {
    ($static:ident, $name:expr, $level:ident, $kind:ident, $fields:expr) => {
        static $static: DefaultCallsite = {
            static METADATA: Metadata<'static> = tracing_core::metadata! {
                name: $name, target: TOWER, level: Level::$level, fields: $fields,
                callsite: &$static, kind: Kind::$kind,
            };
            DefaultCallsite::new(&METADATA)
        };
    };
}

/// They start empty, and are there for a handler to record on `Span::current()`.
const FIELDS: &[&str] = &["sentry.name", "sentry.source", "sentry.op", "sentry.status"];

callsite!(SERVED, SERVED_REQUEST, INFO, SPAN, FIELDS);
// A choice of route, and above all `off`, must hold under a `filter` that hides `info`.
callsite!(SERVED_BY_ROUTE, SERVED_REQUEST, ERROR, SPAN, FIELDS);
callsite!(OUTGOING, OUTGOING_REQUEST, INFO, SPAN, FIELDS);
callsite!(FAILURE, "failure", ERROR, EVENT, &["message", "error", HTTP_STATUS, GRPC_STATUS]);

static STATUS: Key<'_> = Key::new(Role::Status, "sentry.status");
static HTTP_CODE: Key<'_> = Key::new(Role::Data, HTTP_STATUS);
static GRPC_CODE: Key<'_> = Key::new(Role::Data, GRPC_STATUS);

/// What a failure that other middleware hands to us is reported under.
pub(super) fn failure_callsite() -> &'static Metadata<'static> {
    FAILURE.metadata()
}

/// A request as a server's middleware sees it.
pub(crate) struct IncomingRequest<'a> {
    pub(crate) method: &'a str,
    pub(crate) path: &'a str,
    /// The pattern that the framework's router matched.
    pub(crate) pattern: Option<&'a str>,
    pub(crate) route: Option<&'a str>,
    pub(crate) trace: Option<&'a TraceHeaders>,
    pub(crate) head: HttpRequest,
}

/// It ends when it is dropped, with the status that was set last.
pub(crate) struct HttpSpan {
    span: Span,
    outgoing: Option<Box<Outgoing>>,
    /// How it ended, if there was no response.
    pub(crate) interruption: SpanStatus,
    pub(crate) http_status: Option<u16>,
    pub(crate) grpc_status: Option<ResponseStatus>,
    /// Whether the response is gRPC, whose HTTP status says nothing.
    pub(crate) awaits_grpc_status: bool,
}

struct Outgoing {
    method: String,
    url: String,
    caller: &'static Location<'static>,
}

impl HttpSpan {
    #[inline(always)]
    pub(crate) fn serve(request: &IncomingRequest<'_>) -> Self {
        let IncomingRequest { method, path, pattern, route, trace, ref head } = *request;
        let values = Prefilled {
            method,
            path: pattern.unwrap_or(path),
            name_source: if pattern.is_some() { "route" } else { "url" },
            op: "http.server",
            trace: Some(trace.map_or("", TraceHeaders::sentry_trace)),
            baggage: trace.map(TraceHeaders::baggage),
            route,
            request: Some(head),
            ..Prefilled::default()
        };
        Self::new(open(if route.is_some() { &SERVED_BY_ROUTE } else { &SERVED }, &values), None)
    }

    /// `caller` is where the client was set up, which tells whether it is an isolated crate's.
    pub(crate) fn call(method: &str, url: String, caller: &'static Location<'static>) -> Self {
        let values = Prefilled {
            method,
            path: &url,
            name_source: "url",
            op: "http.client",
            caller: Some(caller),
            ..Prefilled::default()
        };
        let span = open(&OUTGOING, &values);
        Self::new(span, Some(Box::new(Outgoing { method: method.to_owned(), url, caller })))
    }

    #[inline(always)]
    fn new(span: Span, outgoing: Option<Box<Outgoing>>) -> Self {
        Self {
            span,
            outgoing,
            interruption: SpanStatus::Cancelled,
            http_status: None,
            grpc_status: None,
            awaits_grpc_status: false,
        }
    }

    pub(crate) fn span(&self) -> &Span {
        &self.span
    }

    pub(crate) fn is_outgoing(&self) -> bool {
        self.outgoing.is_some()
    }

    /// Polls for the response inside the span in `slot`, and hands that span over with it.
    #[inline]
    pub(crate) fn poll<T>(
        slot: &mut Option<Self>,
        poll: impl FnOnce() -> Poll<T>,
    ) -> Poll<(T, Option<Self>)> {
        // It is held on the stack meanwhile, so that a panic ends it at once.
        let Some(mut span) = slot.take() else { return poll().map(|result| (result, None)) };
        span.interruption = SpanStatus::InternalError;
        if let Poll::Ready(result) = span.span.in_scope(poll) {
            return Poll::Ready((result, Some(span)));
        }
        span.interruption = SpanStatus::Cancelled;
        *slot = Some(span);
        Poll::Pending
    }

    /// Ends it now. `error` is what the framework made the response from.
    pub(crate) fn end_with(mut self, status: u16, error: Option<&(dyn Error + 'static)>) {
        self.http_status = Some(status);
        self.end(error);
        self.span = Span::none();
    }

    fn end(&self, error: Option<&(dyn Error + 'static)>) {
        self.span.with_subscriber(|(id, dispatch)| {
            for_each_layer(dispatch, |layer| {
                thread_cache::with(layer, |cache| self.end_in(layer, cache, id, error));
            });
        });
    }

    fn response(&self) -> Option<ResponseStatus> {
        let http = self.http_status.filter(|_| !self.awaits_grpc_status);
        self.grpc_status.or(http.map(ResponseStatus::Http))
    }

    #[inline(always)]
    fn end_in(
        &self,
        layer: &LayerState,
        cache: &mut ThreadCache,
        id: &Id,
        error: Option<&(dyn Error + 'static)>,
    ) {
        let Some(span) = cache.recent.get(&layer.spans, id) else { return };
        let status = self.response().map_or(self.interruption, ResponseStatus::span_status);
        self.record_status(&mut lock(&span.data).fields, status);
        let is_success = |it| !cache.view.0.may_be_failure(it);
        if self.is_outgoing() || error.is_some() || !self.response().is_some_and(is_success) {
            let span = span.clone();
            self.report(layer, cache, &span, status, error);
        }
    }

    fn record_status(&self, fields: &mut Fields, status: SpanStatus) {
        if fields.roles().has(Role::Status) {
            *fields = fields.filtered(|field| field.role != Role::Status);
        }
        fields.push_text(&STATUS, status.name());
        if let Some(code) = self.http_status {
            fields.push_integer(&HTTP_CODE, code.into());
        }
        if let Some(ResponseStatus::Grpc(code)) = self.grpc_status {
            fields.push_integer(&GRPC_CODE, code.into());
        }
    }

    /// Does what an outgoing request, or one that may have failed, leaves to do.
    #[inline(never)]
    fn report(
        &self,
        layer: &LayerState,
        cache: &mut ThreadCache,
        span: &Arc<OpenSpan>,
        status: SpanStatus,
        error: Option<&(dyn Error + 'static)>,
    ) {
        let context = RecordContext::new(layer, &cache.view, Some(span));
        match (&self.outgoing, self.response()) {
            (Some(outgoing), _) => _ = self.add_breadcrumb(context, outgoing),
            (None, Some(response)) if context.routing.may_be_failure(response) => {
                last_failure::note(context.router, LastFailure::Answered(response.as_http()));
                report_failure(layer, cache, span, response, error);
            }
            // Middleware further out takes a redirect that was made from an error for a failure.
            (None, Some(response)) if error.is_some() && response.as_http() < 400 => {
                last_failure::note(context.router, LastFailure::Answered(response.as_http()));
            }
            (None, None) if status == SpanStatus::InternalError => {
                FailedRequest::at(context, false).fail_transactions(status);
            }
            (None, _) => {}
        }
    }

    fn add_breadcrumb(&self, context: RecordContext<'_>, outgoing: &Outgoing) -> Option<()> {
        let client = context.routing.client(context.route_of_client(outgoing.caller)?)?;
        let mut crumb = Breadcrumb::new("http", "");
        crumb.set_kind("http");
        if self.response().is_none_or(|response| response.as_http() >= 400) {
            crumb.set_level(Level::WARN.into());
        }
        let data = crumb.data_mut();
        data.insert("method".to_owned(), outgoing.method.as_str().into());
        data.insert("url".to_owned(), outgoing.url.as_str().into());
        data.extend(
            self.http_status.map(|code| ("status_code".to_owned(), u32::from(code).into())),
        );
        if let Some(ResponseStatus::Grpc(code)) = self.grpc_status {
            data.insert(GRPC_STATUS.to_owned(), u32::from(code).into());
        }
        let hint = Hint { route: &client.name, error: None, metadata: None };
        let max_count = context.routing.max_breadcrumbs;
        context.with_breadcrumbs(|store| client.add_breadcrumb(store, crumb, &hint, max_count));
        Some(())
    }
}

impl Drop for HttpSpan {
    fn drop(&mut self) {
        self.end(None);
    }
}

/// Makes a span with these values, if the subscriber has a layer of ours.
fn open(callsite: &'static DefaultCallsite, values: &Prefilled<'_>) -> Span {
    let (dispatch, mut has_layer) = (tracing::dispatcher::get_default(Dispatch::clone), false);
    for_each_layer(&dispatch, |_| has_layer = true);
    if !has_layer || is_muted() || LevelFilter::current() < Level::ERROR {
        return Span::none();
    }
    callsite.interest();
    let metadata = callsite.metadata();
    let empty = metadata.fields().value_set(&[]);
    values.offer(|| {
        // Other layers' own filters get their say, unless one of them hides it from ours.
        dispatch.enabled(metadata);
        let first = Span::new_with(metadata, &empty, &dispatch);
        if values.is_read.get() { first } else { Span::new_with(metadata, &empty, &dispatch) }
    })
}

/// Takes the way of any middleware's error, but no other layer sees it.
fn report_failure(
    layer: &LayerState,
    cache: &mut ThreadCache,
    span: &Arc<OpenSpan>,
    response: ResponseStatus,
    error: Option<&(dyn Error + 'static)>,
) {
    let endpoint = {
        let fields = &lock(&span.data).fields;
        let name = fields.text(Role::Name).unwrap_or_default();
        // A raw path may hold a secret, and is in the event's `request` if that may show it.
        match fields.text(Role::NameSource) {
            Some("url") => format!("{} request", name.split(' ').next().unwrap_or_default()),
            _ => name.to_owned(),
        }
    };
    let message = format!("{endpoint} answered {response}");
    let (metadata, names) = (FAILURE.metadata(), FAILURE.metadata().fields());
    let (name, code) = match response {
        ResponseStatus::Http(code) => (HTTP_STATUS, code),
        ResponseStatus::Grpc(code) => (GRPC_STATUS, code),
    };
    if let [Some(text), Some(cause), Some(status)] =
        ["message", "error", name].map(|it| names.field(it))
    {
        let error = error.as_ref().map(|error| error as &dyn FieldValue);
        let values: [(_, Option<&dyn FieldValue>); 3] =
            [(&text, Some(&message)), (&cause, error), (&status, Some(&code))];
        let (context, plan) = (
            RecordContext::new(layer, &cache.view, Some(span)),
            cache.plans.get(&cache.view.0, metadata),
        );
        events::handle(
            context,
            &Event::new(metadata, &names.value_set(&values)),
            plan,
            &mut cache.scratch,
        );
    }
}
