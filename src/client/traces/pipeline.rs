//! Takes a segment's spans as they end, and sends them as a transaction or as a stream.

use std::sync::Arc;

use super::finished::FinishedSpan;
use super::segment::Segment;
use super::stream;
use super::transaction::TransactionJob;
use crate::client::buffers::HeldTransaction;
use crate::context::{Fields, RouterScope};
use crate::protocol::{Category, Reason};
use crate::sys::lock;
use crate::transport::Job;

pub(crate) struct TracePipeline<'a>(pub(crate) &'a Arc<Segment>);

impl TracePipeline<'_> {
    #[inline]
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
            let scope = segment.request.store.attributes(segment.client.group);
            stream::send(segment, span, fields.clone(), scope, router_scope());
        } else if !lock(&segment.children).push(span, fields.bytes()) {
            segment.count_dropped(Reason::BufferOverflow, Category::Span, 1);
        }
    }

    /// `tracing` closes a span after all of its children, so the transaction is complete. If it
    /// `waits`, it is held until its request ends.
    pub(crate) fn finish_root(
        &self,
        root: FinishedSpan,
        fields: Fields,
        router_scope: RouterScope,
        waits: bool,
    ) {
        let (segment, client) = (self.0.clone(), &self.0.client);
        let profile = segment.profile.finish();
        if segment.replacement.get().is_some() || !client.is_on() {
            return;
        }
        let scope = segment.request.store.scope(client.group);
        let children = std::mem::take(&mut *lock(&segment.children));
        let job = TransactionJob { segment, root, fields, children, profile, scope, router_scope };
        if !waits {
            return send(job);
        }
        let quantities =
            if client.streams() { vec![(Category::Span, 1)] } else { job.quantities() };
        let held = HeldTransaction { size: job.size(), quantities, send: Box::new(|| send(job)) };
        self.0.request.hold(&client.buffers, self.0.root_id, held);
    }
}

fn send(mut job: TransactionJob) {
    let segment = job.segment.clone();
    job.root.status = segment.failure.get().copied().unwrap_or(job.root.status);
    // Only a transaction can carry the profile of a launch.
    if segment.client.streams() && job.profile.size().is_none() {
        return stream::send(&segment, job.root, job.fields, job.scope, job.router_scope);
    }
    // The spans of middleware further out may have ended while it was held.
    let left_out = job.children.append(std::mem::take(&mut *lock(&segment.children)));
    if left_out > 0 {
        segment.count_dropped(Reason::BufferOverflow, Category::Span, left_out);
    }
    segment.client.destination.submit(Box::new(job));
}
