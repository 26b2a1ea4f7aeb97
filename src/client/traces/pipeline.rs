//! Takes a segment's spans as they end, and sends them as a transaction or as a stream.

use std::sync::Arc;

use super::finished::{Children, FinishedSpan};
use super::keep::KeepDecision;
use super::segment::Segment;
use super::stream;
use super::transaction::TransactionJob;
use crate::client::buffers::HeldTransaction;
use crate::context::{Fields, RouterScope};
use crate::protocol::{Category, Reason, SpanId};
use crate::sys::lock;
use crate::transport::Job;

pub(crate) struct TracePipeline<'a>(pub(crate) &'a Arc<Segment>);

impl TracePipeline<'_> {
    #[inline(never)]
    pub(crate) fn finish_child(
        &self,
        span: FinishedSpan,
        fields: &Fields,
        router_scope: impl FnOnce() -> RouterScope,
    ) {
        let segment = self.0;
        if let Some(heir) = segment.heir() {
            TracePipeline(heir).finish_child(span, fields, router_scope);
        } else if segment.replacement.get().is_some() {
            segment.count_dropped(Reason::SampleRate, Category::Span, 1);
        } else if segment.client.streams() {
            self.stream_child(span, fields, router_scope());
        } else {
            segment.collect(span, fields.bytes());
        }
    }

    /// While the trace may yet be kept its spans wait, as their rate is not known.
    fn stream_child(&self, span: FinishedSpan, fields: &Fields, router_scope: RouterScope) {
        let segment = self.0;
        if let Some(keep) = segment.keep_if_candidate() {
            let mut children = lock(&segment.children);
            if children.are_streamed {
                if !segment.is_sampled() && !keep.admits_span(&segment.client) {
                    return segment.count_dropped(Reason::SampleRate, Category::Span, 1);
                }
            } else if segment.has_room(&mut children, fields.bytes().len()) {
                let (id, is_first) = (span.id, children.spans.is_empty());
                children.push(span, fields.bytes());
                drop(children);
                if is_first {
                    let owner = segment.clone();
                    let send = Box::new(move || start_streaming(&owner, &router_scope));
                    let held = HeldTransaction { size: 0, quantities: Vec::new(), send };
                    send_when_decided(segment, id, held, false);
                }
                return;
            } else if segment.is_sampled() {
                drop(children);
                start_streaming(segment, &router_scope);
            } else {
                return segment.count_dropped(Reason::BufferOverflow, Category::Span, 1);
            }
        }
        let scope = segment.request.store.attributes(segment.client.group);
        stream::send(segment, span, fields.clone(), scope, router_scope);
    }

    /// `tracing` closes a span after all of its children, so the transaction is complete. If it
    /// `waits`, it is held until its request ends. It takes `fields` only to send them.
    #[inline]
    pub(crate) fn finish_root(
        &self,
        root: FinishedSpan,
        fields: &mut Fields,
        router_scope: impl FnOnce() -> RouterScope,
        waits: bool,
    ) {
        let (segment, client) = (self.0, &self.0.client);
        let profile = segment.profile.finish();
        if segment.replacement.get().is_some() || !client.is_on() {
            return;
        }
        let children = std::mem::take(&mut *lock(&segment.children));
        let decision = segment.decide();
        if !segment.is_sampled() && matches!(decision, KeepDecision::NotKept) {
            segment.count_unsampled(children.spans.len() as u64 + 1);
            return children.recycle();
        }
        let fields = std::mem::take(fields);
        let job = TransactionJob::new(segment, root, fields, children, profile, router_scope());
        if waits || matches!(decision, KeepDecision::Pending) {
            hold(job, waits)
        } else {
            send(job)
        }
    }
}

#[inline(never)]
fn hold(job: TransactionJob, waits: bool) {
    let (segment, spans) = (job.segment.clone(), job.children.spans.len() as u64 + 1);
    let quantities =
        if segment.client.streams() { vec![(Category::Span, spans)] } else { job.quantities() };
    let held = HeldTransaction { size: job.size(), quantities, send: Box::new(|| send(job)) };
    send_when_decided(&segment, segment.root_id, held, waits);
}

/// What was sampled waits where a flush or the timer finds it. What was not waits with its request,
/// and costs the project nothing unless it is kept.
fn send_when_decided(segment: &Arc<Segment>, id: SpanId, held: HeldTransaction, waits: bool) {
    let count_all = |reason| {
        let quantities = held.quantities.iter();
        quantities.for_each(|&(category, count)| segment.count_dropped(reason, category, count));
    };
    match (segment.decide(), segment.keep_if_candidate().filter(|_| !segment.is_sampled())) {
        (KeepDecision::NotKept, Some(_)) => count_all(segment.unsampled_reason()),
        (KeepDecision::Pending, Some(keep)) if keep.reserve(held.size) => {
            let owner = segment.clone();
            let resume = move || send_when_decided(&owner, id, held, waits);
            keep.wait(&segment.client, Box::new(resume));
        }
        (KeepDecision::Pending, Some(_)) => count_all(Reason::BufferOverflow),
        (KeepDecision::Kept(_) | KeepDecision::NotKept, _) if !waits => (held.send)(),
        _ => segment.request.hold(&segment.client.buffers, id, held),
    }
}

fn start_streaming(segment: &Arc<Segment>, router_scope: &RouterScope) {
    let children = std::mem::replace(&mut *lock(&segment.children), Children::streamed());
    segment.decide();
    let scope = segment.request.store.attributes(segment.client.group);
    stream::send_all(segment, children, &scope, router_scope);
}

#[inline(never)]
fn send(mut job: TransactionJob) {
    let segment = job.segment.clone();
    if !segment.client.is_on() {
        return;
    }
    // The request may have failed while this was held, which changes the rate that it reports.
    segment.decide();
    job.root.status = segment.failure.get().copied().unwrap_or(job.root.status);
    // The spans of middleware further out may have ended while it was held.
    let left_out = job.children.append(std::mem::take(&mut *lock(&segment.children)));
    if left_out > 0 {
        segment.count_dropped(Reason::BufferOverflow, Category::Span, left_out);
    }
    // Only a transaction can carry the profile of a launch.
    if segment.client.streams() && job.profile.size().is_none() {
        stream::send_all(&segment, job.children, &job.scope, &job.router_scope);
        return stream::send(&segment, job.root, job.fields, job.scope, job.router_scope);
    }
    segment.client.destination.submit(Box::new(job));
}
