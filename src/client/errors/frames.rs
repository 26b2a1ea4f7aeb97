//! Gives an event its stacks, with the frames of its own project marked.

use std::sync::Arc;

use crate::client::Client;
use crate::context::{IsolationGroup, SourceLocation};
use crate::protocol::{Event, Frame, Image, StackFrame};
use crate::stacktrace::{self, OwnCrates, Stack};

pub(crate) fn attach(
    event: &mut Event,
    client: &Client,
    stack: &Stack,
    backtrace: Option<&str>,
    location: &SourceLocation,
) {
    let mut frames = stacktrace::resolve(stack);
    event.images = stacktrace::images(&frames);
    if location.file.is_some() && frames.last().is_none_or(|innermost| innermost.path.is_none()) {
        frames.push(Arc::new(callsite_frame(location)));
    }
    let cause_frames = backtrace.map(stacktrace::parse_backtrace).unwrap_or_default();
    let own = OwnCrates::of(&[&frames[..], &cause_frames].concat());
    event.stack = describe(frames, client, &own);
    event.cause_stack = describe(cause_frames, client, &own);
}

/// For a stack of another process, whose addresses point into `images`.
pub(crate) fn attach_unnamed(
    event: &mut Event,
    client: &Client,
    stack: &Stack,
    images: &[Arc<Image>],
) {
    event.stack = describe(stacktrace::unnamed(stack), client, &OwnCrates::of(&[]));
    event.images = images.to_vec();
}

/// Stands in for the file and line that a build without debug information cannot give.
fn callsite_frame(location: &SourceLocation) -> Frame {
    let module = location.module.as_deref().map(str::to_owned);
    let path = location.file.as_deref().map(str::to_owned);
    Frame { function: module.clone(), module, path, line: location.line, address: None }
}

fn describe(frames: Vec<Arc<Frame>>, client: &Client, own: &OwnCrates) -> Vec<StackFrame> {
    let describe = |(depth, frame): (usize, Arc<Frame>)| {
        let in_app = client.is_in_app(&frame).or_else(|| own.claim(&frame));
        // A claimed error may have no frame of its own project, only the line that logged it.
        let is_shown = in_app == Some(true) || depth == 0 && client.group == IsolationGroup::SHARED;
        let source = is_shown.then(|| source_of(&frame, client)).flatten();
        StackFrame { frame, in_app, source }
    };
    (0..frames.len()).rev().zip(frames).map(describe).collect()
}

fn source_of(frame: &Frame, client: &Client) -> Option<(Vec<String>, String, Vec<String>)> {
    let lines = Some(client.settings.context_lines).filter(|&lines| lines > 0)?;
    let mut source = stacktrace::source_context(frame.path.as_deref()?, frame.line?, lines)?;
    let all = source.before.iter_mut().chain([&mut source.line]).chain(&mut source.after);
    all.for_each(|line| client.scrubber.text(line));
    Some((source.before, source.line, source.after))
}
