//! The dynamic sampling context, which envelopes and outgoing headers carry.

use crate::client::route::Client;
use crate::protocol::{Dsc, TraceId};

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
