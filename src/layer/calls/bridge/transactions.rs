//! Sends the official SDK's transactions through a segment of ours.
//!
//! The SDK asks whether to sample when a transaction starts, and hands it over whole when it ends.
//! Its caller is known only then, so until then each route that may get it has a segment waiting.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock, Mutex};

use sentry_core::TransactionContext;
use sentry_core::protocol as theirs;
use tracing::Metadata;
use tracing_core::callsite::DefaultCallsite;
use tracing_core::{Callsite, Kind};

use super::caller::Owner;
use crate::client::Client;
use crate::client::snapshot::ContextSnapshot;
use crate::client::traces::{FinishedSpan, Parent, Request, Segment, SegmentStart, TracePipeline};
use crate::context::scope::fitted;
use crate::context::{Fields, IsolationGroup, Key, Role, Scope};
use crate::layer::records::context::RecordContext;
use crate::layer::subscriber::lookup::at_each_layer;
use crate::official::{convert, hub};
use crate::protocol::common::MAX_CONTEXT;
use crate::protocol::{Category, SpanStatus, Timestamp, TracePosition, Value};
use crate::sys::diagnostics::WarnOnce;
use crate::sys::fork::PerProcess;
use crate::sys::{host, lock};

/// The SDK does not tell of a transaction that is dropped unfinished, so the oldest are forgotten.
const MAX_OPEN: usize = 4096;

/// By the id of the root span and the address of the router. Each has the time of its start.
type Open = HashMap<(theirs::SpanId, usize), (Timestamp, Vec<Segment>)>;

static OPEN: LazyLock<PerProcess<Mutex<Open>>> = LazyLock::new(PerProcess::default);

static CALLSITE: DefaultCallsite = {
    static METADATA: Metadata<'static> = Metadata::new(
        "transaction",
        "sentry",
        tracing::Level::INFO,
        None,
        None,
        None,
        tracing::field::FieldSet::new(&[], tracing_core::identify_callsite!(&CALLSITE)),
        Kind::SPAN,
    );
    DefaultCallsite::new(&METADATA)
};

/// A request's transaction goes where `ServerLayer`'s would, and costs no stack.
fn owner_of(context: RecordContext<'_>, op: &str) -> Owner {
    match Owner::of_call(context) {
        Owner::Caller(_) if op == "http.server" => Owner::Known(context.nearest_open_route()),
        owner => owner,
    }
}

/// The SDK's `traces_sampler`: 1 if any route that may get the transaction samples it.
pub(super) fn sample(transaction: &TransactionContext) -> f32 {
    hub::HAS_TRANSACTIONS.store(true, Relaxed);
    let mut fields = named(transaction.name(), transaction.operation());
    let decision = transaction.sampled().map_or("", |sampled| if sampled { "-1" } else { "-0" });
    let header = format!("{}-{}{decision}", transaction.trace_id(), transaction.span_id());
    fields.push_text(&Key::new(Role::Trace, "sentry.trace"), &header);
    for (key, value) in transaction.custom().into_iter().flatten() {
        push(&mut fields, Role::Sampling, &format!("sampling.{key}"), value);
    }
    let is_sampled = at_each_layer(|context| {
        static NOT_KEPT: WarnOnce = WarnOnce::new();
        if context.routing.keeps_traces {
            NOT_KEPT.warn("`keep_failed_traces` and `keep_slow_traces` cannot keep a transaction of the \
                 official SDK, which decides at the start; use this crate's middleware or a `tracing` span");
        }
        let candidates = owner_of(context, transaction.operation()).candidates(context);
        let segments: Vec<_> = candidates.iter().map(|it| start(it, &fields, None)).collect();
        // A route that traces nothing still passes its parent's decision on.
        if !segments.iter().any(|it| {
            it.is_recording() || it.is_untraced() && it.sampling.reported.sampled == Some(true)
        }) {
            segments.first().inspect(|segment| segment.skip_root());
            return None;
        }
        let key = (transaction.span_id(), std::ptr::from_ref(context.router).addr());
        let mut open = lock(OPEN.get());
        let _forgotten: Vec<_> = forget_oldest(&mut open);
        open.insert(key, (Timestamp::now(), segments));
        // A segment may hold the last reference to a route's hooks, which must not go under a lock.
        drop(open);
        Some(())
    });
    is_sampled.is_some().into()
}

fn forget_oldest(open: &mut Open) -> Vec<Vec<Segment>> {
    if open.len() < MAX_OPEN {
        return Vec::new();
    }
    let mut starts: Vec<_> = open.values().map(|(start, _)| *start).collect();
    let median = *starts.select_nth_unstable(MAX_OPEN / 2).1;
    open.extract_if(|_, (start, _)| *start <= median).map(|(_, (_, segments))| segments).collect()
}

fn start(client: &Arc<Client>, fields: &Fields, forced: Option<bool>) -> Segment {
    let mut segment = Segment::new(client, Request::new(), CALLSITE.metadata());
    let (parent, replaces, profiler) = (Parent::Remote, None, None);
    let start = SegmentStart {
        fields,
        parent,
        starts_request: true,
        may_be_kept: false,
        replaces,
        is_timed: true,
        forced,
        profiler,
    };
    start.apply_to(&mut segment);
    segment
}

pub(super) fn capture(transaction: theirs::Transaction<'static>) {
    let transaction = Arc::new(transaction);
    let Some(trace) = convert::trace_of(&transaction.contexts) else { return };
    at_each_layer(|context| {
        let key = (trace.span_id, std::ptr::from_ref(context.router).addr());
        let waiting = lock(OPEN.get()).remove(&key).map(|(_, segments)| segments);
        let position = convert::position(trace).filter(|_| hub::is_sent(trace))?;
        let (transaction, size) = (transaction.clone(), 2048 + 512 * transaction.spans.len());
        let owner = owner_of(context, trace.op.as_deref().unwrap_or_default());
        owner.send(context, (Category::Transaction, size), move |client, call| {
            let own = waiting.into_iter().flatten().find(|it| it.client.name == client.name);
            let forced = client.is_tracing().then_some(true);
            let segment = own.unwrap_or_else(|| start(client, &Fields::default(), forced));
            send(segment, position, &transaction, call.snapshot);
        });
        None::<()>
    });
}

fn send(
    mut segment: Segment,
    position: TracePosition,
    from: &theirs::Transaction<'_>,
    around: ContextSnapshot,
) -> Option<()> {
    if !segment.is_recording() {
        from.spans.iter().for_each(|_| segment.skip_child());
        segment.skip_root();
        return None;
    }
    (segment.trace_id, segment.root_id, segment.parent_id) =
        (position.trace_id, position.span_id, position.parent_id);
    let (segment, trace) = (Arc::new(segment), convert::trace_of(&from.contexts)?);
    let name = from.name.as_deref().unwrap_or_default();
    let mut fields = described(name, trace.op.as_deref(), trace.status, &trace.data);
    if trace.origin.as_deref().is_some_and(|origin| origin.starts_with("auto.http")) {
        // sentry-tower names a request by its raw path, unless it is told of axum.
        let is_raw = trace.origin.as_deref() == Some("auto.http.tower") && !name.contains('{');
        fields.push_text(
            &Key::new(Role::NameSource, "sentry.source"),
            if is_raw { "url" } else { "route" },
        );
    }
    segment.rename(&fields);
    let mut scope = around.scope.as_deref().cloned().unwrap_or_default();
    // These hold the hub's scope, which is the host's too.
    if segment.client.group == IsolationGroup::SHARED {
        add_scope(&mut scope, from);
        from.extra.iter().for_each(|(key, value)| push(&mut fields, Role::Data, key, value));
    }
    segment.request.store.edit(segment.client.group, |own| *own = scope);

    let finished = |id, parent_id, start, end: Option<_>| FinishedSpan {
        metadata: CALLSITE.metadata(),
        id,
        parent_id,
        start: convert::timestamp(start),
        end: convert::timestamp(end.unwrap_or(start)),
        status: SpanStatus::Ok,
        thread: host::thread_id(),
        links: Vec::new(),
    };
    // Our layer has sent the spans that sentry-tracing made.
    let (repeats, spans): (Vec<_>, Vec<_>) =
        from.spans.iter().partition(|it| it.data.contains_key("sentry.tracing.target"));
    for span in spans {
        let Some(id) = convert::span_id(span.span_id) else { continue };
        let name = span.description.as_deref().unwrap_or_default();
        let mut fields = described(name, span.op.as_deref(), span.status, &span.data);
        for (key, value) in &span.tags {
            fields.push_text(&Key::new(Role::Tag, &format!("tags.{key}")), value);
        }
        let parent = span.parent_span_id.filter(|&id| repeats.iter().all(|it| it.span_id != id));
        let parent_id = parent.and_then(convert::span_id).or(Some(position.span_id));
        let span = finished(id, parent_id, span.start_timestamp, span.timestamp);
        TracePipeline(&segment).finish_child(span, &fields, || around.router_scope.clone());
    }
    let root = finished(position.span_id, position.parent_id, from.start_timestamp, from.timestamp);
    TracePipeline(&segment).finish_root(root, &mut fields, || around.router_scope, false);
    Some(())
}

fn add_scope(scope: &mut Scope, from: &theirs::Transaction<'_>) {
    from.tags.iter().for_each(|(key, value)| scope.set_tag(key, value));
    for (name, value) in convert::contexts(&from.contexts, from.user.as_ref()) {
        scope.set_context(&name, fitted(value, 6, MAX_CONTEXT));
    }
    from.user.iter().for_each(|user| scope.user = convert::user(user));
    from.request.iter().for_each(|it| scope.request = Some(convert::request(it)));
}

fn named(name: &str, op: &str) -> Fields {
    let mut fields = Fields::default();
    fields.push_text(&Key::new(Role::Name, "sentry.name"), name);
    fields.push_text(&Key::new(Role::Op, "sentry.op"), op);
    fields
}

fn described(
    name: &str,
    op: Option<&str>,
    status: Option<theirs::SpanStatus>,
    data: &theirs::Map<String, theirs::Value>,
) -> Fields {
    let mut fields = named(name, op.unwrap_or_default());
    if let Some(status) = status {
        let status = SpanStatus::parse(&status.to_string()).unwrap_or(SpanStatus::Unknown);
        fields.push_text(&Key::new(Role::Status, "sentry.status"), status.name());
    }
    data.iter().for_each(|(key, value)| push(&mut fields, Role::Data, key, value));
    fields
}

pub(super) fn push(fields: &mut Fields, role: Role, name: &str, value: &theirs::Value) {
    fields.push_value(&Key::new(role, name), &fitted(Value::serialized(value), 6, MAX_CONTEXT));
}
