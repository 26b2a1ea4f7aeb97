//! The dynamic sampling context, which envelopes and outgoing headers carry.

use super::sampling::Decision;
use super::segment::Segment;
use crate::client::route::Client;
use crate::protocol::limits::{MAX_NAME, cut};
use crate::protocol::{Dsc, NameSource, RemoteParent, SpanId, TraceId};

/// A context that names this route as the head of the trace.
pub(crate) fn own_dsc(client: &Client, trace_id: TraceId) -> Dsc {
    let dsn = client.destination.projects().first().and_then(|project| project.dsn());
    let mut dsc = Dsc::default();
    dsc.set("trace_id", Some(trace_id));
    dsc.set("public_key", dsn.map(|dsn| &dsn.public_key));
    dsc.set("release", client.settings.release.as_ref());
    dsc.set("environment", Some(&client.settings.environment));
    dsc.set("org_id", client.org_id());
    dsc
}

fn frozen_dsc(segment: &Segment) -> &Dsc {
    let head = segment.head.as_deref().unwrap_or(segment);
    head.dsc.get_or_init(|| {
        let (mut name, source) = (head.scrubbed_name(), head.name().1);
        cut(&mut name, MAX_NAME);
        let mut dsc = own_dsc(&head.client, head.trace_id);
        dsc.set("transaction", Some(name).filter(|_| source != NameSource::Url));
        dsc
    })
}

/// The context for an envelope. A trace that is kept was certain to be, so its rate is 1.
pub(crate) fn dsc_for(segment: &Segment, client: &Client) -> Dsc {
    let kept = segment.kept().filter(|_| client.group == segment.client.group);
    dsc_with(
        segment,
        client,
        kept.map_or(segment.sampling.reported, |_| Decision::by_rate(1.0, 0.0)),
    )
}

/// The head's context as `client` may see it, with this decision.
fn dsc_with(segment: &Segment, client: &Client, decision: Decision) -> Dsc {
    let is_shared = client.group == segment.client.group;
    let mut dsc =
        if is_shared { frozen_dsc(segment).clone() } else { own_dsc(client, segment.trace_id) };
    if let Some((trace_id, _)) = segment.adopted.get() {
        dsc.set("trace_id", Some(trace_id));
    }
    if dsc.fraction("sample_rand") != Some(segment.sample_rand) {
        dsc.set("sample_rand", Some(format_args!("{:.6}", segment.sample_rand)));
    }
    if dsc.fraction("sample_rate") != decision.rate && decision.sampled.is_some() {
        dsc.set("sample_rate", decision.rate);
    }
    dsc.set("sampled", decision.sampled);
    dsc
}

/// What another service needs in order to continue the trace below `span_id`.
pub(crate) fn outgoing(segment: &Segment, client: &Client, span_id: SpanId) -> (RemoteParent, Dsc) {
    // That this project keeps the trace must not spend another service's quota.
    let decision = segment.sampling.reported;
    let parent =
        RemoteParent { trace_id: segment.sent_ids().0, span_id, sampled: decision.sampled };
    (parent, dsc_with(segment, client, decision))
}
