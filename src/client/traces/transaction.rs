//! Collects a segment's spans and sends them as one transaction.

use std::collections::HashMap;
use std::sync::Arc;

use super::dsc;
use super::finished::FinishedSpan;
use super::segment::{FinishedSegment, Segment};
use crate::client::destination::all_dropped;
use crate::client::profiles::FinishedProfile;
use crate::client::{Client, RouterScope, add_host_contexts, run_hooks};
use crate::context::fields::{Entries, Fields};
use crate::context::scope::Scope;
use crate::protocol::envelope::{Envelope, Item};
use crate::protocol::outcome::{Category, Quantities, Reason};
use crate::protocol::span::Span;
use crate::protocol::transaction::Transaction;
use crate::transport::{Encoded, Job};

const MAX_SPANS: usize = 1000;
const MAX_FIELD_BYTES: usize = 700_000;

/// Finished child spans, with all their fields end to end in one buffer.
#[derive(Default)]
pub(super) struct Children {
    /// Each with the length of its fields.
    spans: Vec<(FinishedSpan, usize)>,
    fields: Vec<u8>,
}

impl Children {
    pub(super) fn len(&self) -> usize {
        self.spans.len()
    }

    pub(super) fn size(&self) -> usize {
        self.spans.capacity() * size_of::<(FinishedSpan, usize)>() + self.fields.capacity()
    }

    /// Returns false if there is no room.
    #[inline]
    pub(super) fn push(&mut self, span: FinishedSpan, fields: &Fields) -> bool {
        if self.spans.len() == MAX_SPANS
            || self.fields.len() + fields.bytes().len() > MAX_FIELD_BYTES
        {
            return false;
        }
        if self.spans.is_empty() {
            self.spans.reserve_exact(10);
            self.fields.reserve(512);
        }
        self.spans.push((span, fields.bytes().len()));
        self.fields.extend_from_slice(fields.bytes());
        true
    }
}

pub(super) fn send(finished: FinishedSegment, children: Children) {
    let FinishedSegment { segment, root, fields, profile, scope, router_scope } = finished;
    let job = TransactionJob {
        segment: segment.clone(),
        root,
        fields,
        children,
        profile,
        scope,
        router_scope,
    };
    segment.client.destination.submit(Box::new(job));
}

struct TransactionJob {
    segment: Arc<Segment>,
    root: FinishedSpan,
    fields: Fields,
    children: Children,
    profile: FinishedProfile,
    scope: Option<Arc<Scope>>,
    router_scope: RouterScope,
}

pub(super) fn quantities(children: usize) -> Quantities {
    vec![(Category::Transaction, 1), (Category::Span, children as u64 + 1)]
}

impl Client {
    /// Applies the name filters, as a name may have been recorded late, then `before_send_span`.
    pub(super) fn screen_span(&self, span: Span, is_root: bool) -> Result<Span, Reason> {
        let ignored =
            if is_root { &self.settings.ignore_transactions } else { &self.settings.ignore_spans };
        if !ignored.is_empty() && ignored.matches(&span.name) {
            return Err(Reason::Ignored);
        }
        run_hooks(&self.hooks.before_send_span, span, |hook, span| hook(span))
    }
}

impl TransactionJob {
    /// Notes in `dropped` each child that is left out.
    fn into_transaction(self, dropped: &mut Vec<Reason>) -> Result<Transaction, Reason> {
        let Self { segment, root, fields, children, scope, router_scope, .. } = self;
        let client = &segment.client;
        let root = client.screen_span(root.into_span(segment.trace_id, fields.iter()), true)?;

        let mut spans = Vec::with_capacity(children.spans.len());
        let mut parents_of_dropped = HashMap::new();
        let mut packed = &children.fields[..];
        for (child, length) in children.spans {
            let (id, parent_id) = (child.id, child.parent_id);
            let fields = Entries(packed.split_off(..length).unwrap_or_default());
            match client.screen_span(child.into_span(segment.trace_id, fields), false) {
                Ok(span) => spans.push(span),
                Err(reason) => {
                    dropped.push(reason);
                    parents_of_dropped.insert(id, parent_id);
                }
            }
        }
        for span in &mut spans {
            while let Some(&above) =
                span.position.parent_id.and_then(|id| parents_of_dropped.get(&id))
            {
                span.position.parent_id = above;
            }
        }

        let mut common = client.common(client.new_event_id(), &router_scope, scope.as_deref());
        add_host_contexts(&mut common.contexts);
        let mut transaction =
            Transaction { common, root, source: segment.name().1, spans, profile: None };
        transaction.common.tags.append(&mut transaction.root.tags);
        let before = transaction.spans.len();
        let transaction =
            run_hooks(&client.hooks.before_send_transaction, transaction, |hook, item| hook(item))?;
        dropped.extend((transaction.spans.len()..before).map(|_| Reason::BeforeSend));
        Ok(transaction)
    }
}

impl Job for TransactionJob {
    fn quantities(&self) -> Quantities {
        let mut quantities = quantities(self.children.spans.len());
        quantities.extend(self.profile.size().map(|_| (Category::Profile, 1)));
        quantities
    }

    fn size(&self) -> usize {
        size_of::<Self>()
            + size_of::<Segment>()
            + self.children.size()
            + self.fields.bytes().len()
            + self.profile.size().unwrap_or(0)
            + self.scope.as_ref().map_or(0, |scope| scope.size())
    }

    fn encode(mut self: Box<Self>) -> Encoded {
        let (segment, everything) = (self.segment.clone(), self.quantities());
        let profile = std::mem::take(&mut self.profile);
        let (client, mut dropped) = (&segment.client, Vec::new());
        let mut transaction = match self.into_transaction(&mut dropped) {
            Ok(transaction) => transaction,
            Err(reason) => return all_dropped(reason, everything),
        };
        client.scrubber.common(&mut transaction.common);
        transaction
            .spans
            .iter_mut()
            .chain([&mut transaction.root])
            .for_each(|span| client.scrubber.span(span));
        let profile = profile.attach(&mut transaction);
        let before = transaction.spans.len();
        let payload = transaction.fit_and_write(client.settings.normalize_depth);
        dropped.extend((transaction.spans.len()..before).map(|_| Reason::BufferOverflow));
        let mut envelope = Envelope {
            event_id: Some(transaction.common.id),
            trace: Some(dsc::envelope_header(client, Some(&segment), segment.trace_id)),
            items: vec![Item::new(
                "transaction",
                quantities(transaction.spans.len()),
                &payload,
                |_| {},
            )],
        };
        let mut dropped: Vec<_> =
            dropped.into_iter().map(|reason| (reason, Category::Span, 1)).collect();
        match profile {
            Ok(item) => envelope.items.extend(item),
            Err(reason) => dropped.push((reason, Category::Profile, 1)),
        }
        Encoded { envelope: Some(envelope), dropped }
    }
}
