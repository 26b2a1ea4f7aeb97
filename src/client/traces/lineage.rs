//! The trace that a segment joins or begins, and what it takes over from its parent.

use std::sync::Arc;

use super::sampling::{self, Decision, Fate};
use super::segment::Segment;
use crate::client::Client;
use crate::context::fields::Fields;
use crate::context::role::Role;
use crate::context::store::Realm;
use crate::protocol::ids::{SpanId, TraceId};
use crate::protocol::propagation::{Dsc, RemoteParent};

pub(super) struct Lineage {
    pub(super) trace_id: TraceId,
    pub(super) parent_id: Option<SpanId>,
    pub(super) sample_rand: f64,
    pub(super) decision: Decision,
    pub(super) head: Option<Arc<Segment>>,
    pub(super) dsc: Option<Dsc>,
}

impl Lineage {
    pub(super) fn new((trace_id, sample_rand): (TraceId, f64)) -> Self {
        Self {
            trace_id,
            parent_id: None,
            sample_rand,
            decision: Decision::default(),
            head: None,
            dsc: None,
        }
    }

    pub(super) fn local(client: &Client, parent: &Arc<Segment>, parent_id: Option<SpanId>) -> Self {
        // A parent that sampled nothing and received nothing has no context worth sharing.
        let has_context = parent.verdict.fate != Fate::Untraced
            || parent.head.is_some()
            || parent.dsc.get().is_some();
        let shares = has_context && parent.client.realm == client.realm;
        Self {
            trace_id: parent.trace_id,
            parent_id,
            sample_rand: parent.sample_rand,
            decision: parent.verdict.inherited,
            head: shares.then(|| parent.head.as_ref().unwrap_or(parent).clone()),
            dsc: None,
        }
    }

    /// `None` for headers that are malformed, oversized or another organisation's.
    pub(super) fn remote(client: &Client, fields: &Fields) -> Option<Self> {
        let settings = &client.settings;
        let header = fields.text(Role::Trace)?;
        let parent = RemoteParent::from_sentry_trace(header).or_else(|| {
            RemoteParent::from_traceparent(header).filter(|_| settings.propagate_traceparent)
        })?;
        let dsc = Dsc::from_baggage(fields.text(Role::Baggage).unwrap_or_default())?;
        match (dsc.get("org_id"), client.org_id()) {
            (Some(theirs), Some(ours)) if theirs != ours => return None,
            (Some(_), None) | (None, Some(_)) if settings.strict_trace_continuation => return None,
            _ => {}
        }
        let mut lineage = Self {
            parent_id: Some(parent.span_id),
            ..Self::new((parent.trace_id, sampling::new_sample_rand()))
        };
        // An untrusted caller must not pick `sample_rand` either, or it picks the outcome.
        if settings.trust_remote_sampling {
            let is_about_trace =
                dsc.get("trace_id").is_none_or(|id| TraceId::parse(id) == Some(parent.trace_id));
            let dsc = if is_about_trace { dsc } else { Dsc::default() };
            lineage.decision = Decision {
                sampled: parent.sampled,
                rate: parent.sampled.and(dsc.fraction("sample_rate")),
            };
            let given = dsc.fraction("sample_rand").filter(|&number| number < 1.0);
            lineage.sample_rand = given.unwrap_or_else(|| {
                sampling::derived_sample_rand(parent.trace_id, lineage.decision)
            });
            let is_whole = dsc.get("trace_id").is_some() && dsc.get("public_key").is_some();
            lineage.dsc = (is_whole && client.realm == Realm::SHARED).then_some(dsc);
        }
        Some(lineage)
    }
}

/// The trace and the parent that these fields name, if `client` would continue them.
pub(crate) fn continued_trace(
    client: &Client,
    fields: &Fields,
) -> Option<(TraceId, Option<SpanId>)> {
    Lineage::remote(client, fields).map(|lineage| (lineage.trace_id, lineage.parent_id))
}
