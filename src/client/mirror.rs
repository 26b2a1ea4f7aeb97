//! Gives several projects the same item. It is encoded once, so each hook runs once.

use std::sync::{Arc, Mutex, OnceLock};

use serde_json::{Value as Json, json};

use crate::config::dsn::Dsn;
use crate::protocol::outcome::is_attachment;
use crate::protocol::{Category, Item, Quantities, Reason};
use crate::sys::lock;
use crate::transport::{Encoded, Job, Project};

const ROUTE_TAG: &str = "sentry.route";

pub(crate) fn submit_to_all(
    job: Box<dyn Job>,
    projects: &[Arc<Project>],
    spotlight: Option<&(Arc<Project>, String)>,
) {
    let shared = Arc::new(SharedJob {
        quantities: job.quantities(),
        size: job.size(),
        first: projects.first().and_then(|project| project.dsn().cloned()),
        job: Mutex::new(Some(job)),
        encoded: OnceLock::new(),
    });
    let files = shared.quantities.iter().filter(|(category, _)| *category == Category::Attachment);
    let file_bytes: usize = files.map(|&(_, bytes)| bytes as usize).sum();
    let viewer = spotlight.map(|(viewer, route)| (viewer, Some(route.clone())));
    for (project, route_tag) in projects.iter().map(|project| (project, None)).chain(viewer) {
        let shed_bytes =
            if file_bytes == 0 || project.has_room(shared.size) { 0 } else { file_bytes };
        project.submit(Box::new(MirrorJob {
            shared: shared.clone(),
            dsn: project.dsn().cloned(),
            route_tag,
            shed_bytes,
        }));
    }
}

struct SharedJob {
    quantities: Quantities,
    size: usize,
    /// The DSN that the route puts in a sampling context of its own.
    first: Option<Dsn>,
    job: Mutex<Option<Box<dyn Job>>>,
    encoded: OnceLock<Encoded>,
}

struct MirrorJob {
    shared: Arc<SharedJob>,
    dsn: Option<Dsn>,
    route_tag: Option<String>,
    /// The attachments' size if this mirror's queue has no room for them, else 0.
    shed_bytes: usize,
}

impl Job for MirrorJob {
    fn quantities(&self) -> Quantities {
        self.shared.quantities.clone()
    }

    fn size(&self) -> usize {
        self.shared.size.saturating_sub(self.shed_bytes)
    }

    fn encode(self: Box<Self>) -> Encoded {
        let encoded = self.shared.encoded.get_or_init(|| {
            let job = lock(&self.shared.job).take();
            // It is gone only if encoding panicked for another mirror.
            job.map_or_else(
                || all_dropped(Reason::InternalSdkError, self.quantities()),
                Job::encode,
            )
        });
        let (mut envelope, mut dropped) = (encoded.envelope.clone(), encoded.dropped.clone());
        if let Some(envelope) = envelope.as_mut().filter(|_| self.shed_bytes > 0) {
            let files = envelope.items.extract_if(.., |item| is_attachment(&item.quantities));
            let shed = files.flat_map(|item| item.quantities);
            dropped.extend(shed.map(|(category, bytes)| (Reason::QueueOverflow, category, bytes)));
        }
        if let Some((first, own)) = self.shared.first.as_ref().zip(self.dsn.as_ref())
            && first != own
            && let Some(trace) = envelope.as_mut().and_then(|envelope| envelope.trace.as_mut())
        {
            put_own_key(trace, first, own);
        }
        if let Some(route) = &self.route_tag {
            envelope
                .iter_mut()
                .flat_map(|envelope| &mut envelope.items)
                .for_each(|item| _ = tag(item, route));
        }
        Encoded { envelope, dropped }
    }
}

/// A mirror may be in another organisation, which must not learn the first project's key.
fn put_own_key(trace: &mut Vec<u8>, first: &Dsn, own: &Dsn) -> Option<()> {
    let mut dsc: Json = serde_json::from_slice(trace).ok()?;
    let entries = dsc.as_object_mut()?;
    *entries.get_mut("public_key").filter(|key| **key == *first.public_key)? =
        own.public_key.as_str().into();
    if entries.get("org_id").and_then(Json::as_str) == first.org_id() {
        entries.remove("org_id");
        entries.extend(own.org_id().map(|id| ("org_id".to_owned(), id.into())));
    }
    *trace = dsc.to_string().into_bytes();
    Some(())
}

/// Rewrites the viewer's copy only, so that turning it on changes nothing that Sentry gets.
fn tag(item: &mut Item, route: &str) -> Option<()> {
    let (header, payload) = str::from_utf8(&item.bytes).ok()?.split_once('\n')?;
    let mut header: Json = serde_json::from_str(header).ok()?;
    let mut payload: Json = serde_json::from_str(payload).ok()?;
    // The viewer lists only events that have an exception.
    if header["type"] == "event" && payload.get("exception").is_none() {
        let (message, stack) =
            (&payload["logentry"]["formatted"], &payload["threads"]["values"][0]["stacktrace"]);
        payload["exception"] = json!({ "values": [{ "type": payload["level"], "value": message, "stacktrace": stack }] });
    }
    match header["type"].as_str()? {
        "event" | "transaction" | "feedback" => payload["tags"][ROUTE_TAG] = route.into(),
        "log" | "span" | "trace_metric" => {
            for entry in payload["items"].as_array_mut()? {
                entry["attributes"][ROUTE_TAG] = json!({ "type": "string", "value": route });
            }
        }
        _ => return None,
    }
    let payload = payload.to_string();
    header["length"] = payload.len().into();
    item.bytes = format!("{header}\n{payload}\n").into_bytes();
    Some(())
}

/// The outcome of a job that sends nothing.
pub(crate) fn all_dropped(reason: Reason, quantities: Quantities) -> Encoded {
    let dropped = quantities.into_iter().map(|(category, quantity)| (reason, category, quantity));
    Encoded { envelope: None, dropped: dropped.collect() }
}
