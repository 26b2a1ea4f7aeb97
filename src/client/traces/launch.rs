//! Sends a profiled launch as `app.launch` transactions: one for the application, and below it one
//! for each other route whose code ran.

use std::sync::Arc;

use tracing::Metadata;
use tracing_core::callsite::DefaultCallsite;

use super::finished::FinishedSpan;
use super::pipeline::TracePipeline;
use super::request::Request;
use super::segment::Segment;
use super::start::{Parent, SegmentStart};
use crate::client::profiles::{FinishedLaunch, SegmentProfile};
use crate::context::{Fields, Key, Role};
use crate::protocol::SpanStatus;

const NAME: &str = "app.launch";

static CALLSITE: DefaultCallsite = DefaultCallsite::new(&METADATA);

static METADATA: Metadata<'static> = tracing_core::metadata! {
    name: NAME,
    target: NAME,
    level: tracing::Level::INFO,
    fields: &[],
    callsite: &CALLSITE,
    kind: tracing_core::Kind::SPAN,
};

pub(crate) fn send(launch: FinishedLaunch) {
    let FinishedLaunch { start, end, thread, scope, profiles } = launch;
    let (mut fields, mut head) = (Fields::default(), None::<Arc<Segment>>);
    fields.push_text(&Key::new(Role::Op, "sentry.op"), NAME);
    for (client, recording) in profiles {
        let mut segment = Segment::new(&client, Request::new(), &METADATA);
        let root = SegmentStart {
            fields: &fields,
            parent: head
                .as_ref()
                .map_or(Parent::None, |head| Parent::Local(head, Some(head.root_id))),
            starts_request: true,
            may_be_kept: false,
            replaces: None,
            is_timed: true,
            forced: Some(true),
            profiler: None,
        };
        root.apply_to(&mut segment);
        segment.profile = SegmentProfile::complete(recording);
        let segment = Arc::new(segment);
        if segment.is_recording() {
            let (id, parent_id, status) = (segment.root_id, segment.parent_id, SpanStatus::Ok);
            let root = FinishedSpan {
                metadata: &METADATA,
                id,
                parent_id,
                start,
                end,
                status,
                thread,
                links: Vec::new(),
            };
            TracePipeline(&segment).finish_root(root, &mut fields.clone(), || scope.clone(), false);
        } else {
            segment.skip_root();
        }
        head.get_or_insert(segment);
    }
}
