//! The sampling context that envelopes and outgoing headers carry.

use super::segment::Segment;
use crate::client::Client;
use crate::protocol::ids::{SpanId, TraceId};
use crate::protocol::limits::{MAX_NAME, cut};
use crate::protocol::propagation::{Dsc, RemoteParent};
use crate::protocol::transaction::NameSource;

impl Client {
    pub(super) fn org_id(&self) -> Option<&str> {
        let from_dsn =
            || self.destination.projects().iter().find_map(|project| project.dsn()?.org_id());
        self.settings.org_id.as_deref().or_else(from_dsn)
    }

    /// A context that names this route as the head of the trace.
    fn own_dsc(&self, trace_id: TraceId) -> Dsc {
        let dsn = self.destination.projects().first().and_then(|project| project.dsn());
        let mut dsc = Dsc::default();
        dsc.set("trace_id", Some(trace_id));
        dsc.set("public_key", dsn.map(|dsn| &dsn.public_key));
        dsc.set("release", self.settings.release.as_ref());
        dsc.set("environment", Some(&self.settings.environment));
        dsc.set("org_id", self.org_id());
        dsc
    }
}

impl Segment {
    fn frozen_dsc(&self) -> &Dsc {
        let head = self.head.as_deref().unwrap_or(self);
        head.dsc.get_or_init(|| {
            let (mut name, source) = head.name();
            head.client.scrubber.text(&mut name);
            cut(&mut name, MAX_NAME);
            let mut dsc = head.client.own_dsc(head.trace_id);
            dsc.set("transaction", Some(name).filter(|_| source != NameSource::Url));
            dsc
        })
    }

    /// The head's context as `client` may see it, with the decision and rate that held here.
    fn dsc_for(&self, client: &Client) -> Dsc {
        let is_shared = client.realm == self.client.realm;
        let mut dsc =
            if is_shared { self.frozen_dsc().clone() } else { client.own_dsc(self.trace_id) };
        if dsc.fraction("sample_rand") != Some(self.sample_rand) {
            dsc.set("sample_rand", Some(format_args!("{:.6}", self.sample_rand)));
        }
        let decision = self.verdict.reported;
        if dsc.fraction("sample_rate") != decision.rate && decision.sampled.is_some() {
            dsc.set("sample_rate", decision.rate);
        }
        dsc.set("sampled", decision.sampled);
        dsc
    }

    /// What another service needs in order to continue the trace below `span_id`.
    pub(crate) fn outgoing(&self, client: &Client, span_id: SpanId) -> (RemoteParent, Dsc) {
        (
            RemoteParent { trace_id: self.trace_id, span_id, sampled: self.sampled() },
            self.dsc_for(client),
        )
    }
}

/// The `trace` header of an envelope from `client`. Outside any span there is no segment.
pub(crate) fn envelope_header(
    client: &Client,
    segment: Option<&Segment>,
    trace_id: TraceId,
) -> Vec<u8> {
    segment.map_or_else(|| client.own_dsc(trace_id), |segment| segment.dsc_for(client)).to_json()
}
