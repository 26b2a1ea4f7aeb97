//! The trace that a segment joins or begins, and what it takes over from its parent.

use super::sampling::{self, Decision};
use crate::client::Client;
use crate::context::{Fields, IsolationGroup, Role};
use crate::protocol::{Dsc, RemoteParent, SpanId, TraceId};

pub(crate) struct TraceParent {
    pub(crate) trace_id: TraceId,
    pub(crate) parent_id: Option<SpanId>,
    pub(crate) sample_rand: f64,
    pub(crate) decision: Decision,

    pub(crate) dsc: Option<Dsc>,
}

impl TraceParent {
    pub(crate) fn new((trace_id, sample_rand): (TraceId, f64)) -> Self {
        Self { trace_id, parent_id: None, sample_rand, decision: Decision::default(), dsc: None }
    }

    /// `None` for headers that are malformed, oversized or another organisation's.
    pub(crate) fn remote(client: &Client, fields: &Fields) -> Option<Self> {
        let header = fields.text(Role::Trace).filter(|header| !header.is_empty())?;
        let settings = &client.settings;
        let parent = RemoteParent::from_sentry_trace(header).or_else(|| {
            RemoteParent::from_traceparent(header).filter(|_| settings.propagate_traceparent)
        })?;
        let dsc = Dsc::from_baggage(fields.text(Role::Baggage).unwrap_or_default())?;
        match (dsc.get("org_id"), client.org_id()) {
            (Some(theirs), Some(ours)) if theirs != ours => return None,
            (Some(_), None) | (None, Some(_)) if settings.strict_trace_continuation => return None,
            _ => {}
        }
        let mut parent_trace = Self {
            parent_id: Some(parent.span_id),
            ..Self::new((parent.trace_id, sampling::new_sample_rand()))
        };
        // An untrusted caller must not pick `sample_rand` either, or it picks the outcome.
        if settings.trust_remote_sampling {
            let is_about_trace =
                dsc.get("trace_id").is_none_or(|id| TraceId::parse(id) == Some(parent.trace_id));
            let dsc = if is_about_trace { dsc } else { Dsc::default() };
            // A rate of 0 cannot have kept a trace, and Sentry divides by it.
            let rate = parent.sampled.and_then(|sampled| {
                dsc.fraction("sample_rate").filter(|&rate| rate > 0.0 || !sampled)
            });
            parent_trace.decision = Decision { sampled: parent.sampled, rate };
            let given = dsc.fraction("sample_rand").filter(|&number| number < 1.0);
            parent_trace.sample_rand = given.unwrap_or_else(|| {
                sampling::derived_sample_rand(parent.trace_id, parent_trace.decision)
            });
            let is_whole = dsc.get("trace_id").is_some() && dsc.get("public_key").is_some();
            parent_trace.dsc = (is_whole && client.group == IsolationGroup::SHARED).then_some(dsc);
        }
        Some(parent_trace)
    }
}
