//! Collects a segment's spans and sends them as one transaction.

use std::collections::HashMap;
use std::sync::Arc;

use super::child_writer::{self, ChildWriter};
use super::dsc::dsc_for;
use super::finished::{Children, FinishedSpan};
use super::segment::Segment;
use crate::client::Client;
use crate::client::enrich::{add_host_contexts, common_part};
use crate::client::hooks::run_hooks;
use crate::client::mirror::all_dropped;
use crate::client::profiles::FinishedProfile;
use crate::context::{Fields, RouterScope, Scope};
use crate::protocol::{Category, Envelope, Item, Quantities, Reason, Span, Transaction};
use crate::transport::{Encoded, Job};

/// A segment whose root has ended.
pub(crate) struct TransactionJob {
    pub(crate) segment: Arc<Segment>,
    pub(crate) root: FinishedSpan,
    pub(crate) fields: Fields,
    pub(crate) children: Children,
    pub(crate) profile: FinishedProfile,
    pub(crate) scope: Option<Arc<Scope>>,
    pub(crate) router_scope: RouterScope,
}

pub(crate) fn quantities(children: usize) -> Quantities {
    vec![(Category::Transaction, 1), (Category::Span, children as u64 + 1)]
}

impl TransactionJob {
    #[inline(never)]
    pub(super) fn new(
        segment: &Arc<Segment>,
        root: FinishedSpan,
        fields: Fields,
        children: Children,
        profile: FinishedProfile,
        router_scope: RouterScope,
    ) -> Self {
        let scope = segment.request.store.scope(segment.client.group);
        Self { segment: segment.clone(), root, fields, children, profile, scope, router_scope }
    }

    /// Notes in `dropped` each child that is left out.
    fn into_transaction(self, dropped: &mut Vec<Reason>) -> Result<Transaction, Reason> {
        let Self { segment, root, fields, mut children, scope, router_scope, .. } = self;
        let client = &segment.client;
        let root = screen_span(client, root.into_span(segment.sent_ids().0, fields.iter()), true)?;

        let mut spans = Vec::with_capacity(children.spans.len());
        let mut parents_of_dropped = HashMap::new();
        children.drain().for_each(|(child, fields)| {
            let (id, parent_id) = (child.id, child.parent_id);
            match screen_span(client, child.into_span(segment.sent_ids().0, fields), false) {
                Ok(span) => spans.push(span),
                Err(reason) => {
                    dropped.push(reason);
                    parents_of_dropped.insert(id, parent_id);
                }
            }
        });
        for span in &mut spans {
            while let Some(&above) =
                span.position.parent_id.and_then(|id| parents_of_dropped.get(&id))
            {
                span.position.parent_id = above;
            }
        }

        let mut common =
            common_part(client, client.new_event_id(), &router_scope, scope.as_deref());
        add_host_contexts(&mut common.contexts);
        let mut transaction =
            Transaction { common, root, source: segment.name().1, spans, profile: None };
        transaction.common.tags.append(&mut transaction.root.tags);
        transaction.common.tags.extend(segment.kept_tag());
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
            + self.segment.size()
            + self.router_scope.as_ref().map_or(0, |scope| scope.size())
            + self.children.size()
            + self.fields.size()
            + self.profile.size().unwrap_or(0)
            + self.scope.as_ref().map_or(0, |scope| scope.size())
    }

    fn encode(mut self: Box<Self>) -> Encoded {
        let (segment, everything) = (self.segment.clone(), self.quantities());
        let profile = std::mem::take(&mut self.profile);
        let (client, mut dropped) = (&segment.client, Vec::new());
        let mut compact = if child_writer::serves(client) {
            std::mem::take(&mut self.children)
        } else {
            Children::default()
        };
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
        let before = transaction.spans.len() + compact.spans.len();
        let dsc = dsc_for(&segment, client);
        let (payload, spans) =
            transaction.fit_and_write(client.settings.normalize_depth, &dsc, |list| {
                let mut writer = ChildWriter::new(&client.scrubber, segment.sent_ids().0);
                compact.drain().for_each(|(span, fields)| writer.write(span, fields, list));
            });
        dropped.extend((spans..before).map(|_| Reason::BufferOverflow));
        let mut envelope = Envelope {
            event_id: Some(transaction.common.id),
            trace: Some(dsc.to_json()),
            items: vec![Item::new("transaction", quantities(spans), &payload, |_| {})],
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

/// Applies the name filters, as a name may have been recorded late, then `before_send_span`.
pub(crate) fn screen_span(client: &Client, span: Span, is_root: bool) -> Result<Span, Reason> {
    let ignored =
        if is_root { &client.settings.ignore_transactions } else { &client.settings.ignore_spans };
    if !ignored.is_empty() && ignored.matches(&span.name) {
        return Err(Reason::Ignored);
    }
    run_hooks(&client.hooks.before_send_span, span, |hook, span| hook(span))
}
