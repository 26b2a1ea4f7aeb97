//! Gives an event its stacks, with the frames of its own project marked.

use std::sync::Arc;

use crate::client::Client;
use crate::client::records::Origin;
use crate::context::store::Realm;
use crate::protocol::event::Event;
use crate::protocol::exception::StackFrame;
use crate::protocol::frame::Frame;
use crate::stacktrace::{self, Stack};

pub(super) fn attach(
    event: &mut Event,
    client: &Client,
    stack: &Stack,
    backtrace: Option<&str>,
    origin: &Origin,
) {
    let mut frames = stacktrace::resolve(stack);
    event.images = stacktrace::images(&frames);
    if origin.file.is_some() && frames.last().is_none_or(|innermost| innermost.path.is_none()) {
        frames.push(Arc::new(callsite_frame(origin)));
    }
    event.stack = describe(frames, client);
    event.cause_stack =
        describe(backtrace.map(stacktrace::parse_backtrace).unwrap_or_default(), client);
}

/// Stands in for the file and line that a build without debug information cannot give.
fn callsite_frame(origin: &Origin) -> Frame {
    let module = origin.module.as_deref().map(str::to_owned);
    let path = origin.file.as_deref().map(str::to_owned);
    Frame { function: module.clone(), module, path, line: origin.line, address: None }
}

fn describe(frames: Vec<Arc<Frame>>, client: &Client) -> Vec<StackFrame> {
    let describe = |(depth, frame): (usize, Arc<Frame>)| {
        let in_app = client.is_in_app(&frame);
        // A claimed error may have no frame of its own project, only the line that logged it.
        let is_shown = in_app == Some(true) || depth == 0 && client.realm == Realm::SHARED;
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

impl Client {
    /// Whether a frame is this project's own code; `None` if it has no name to tell by.
    pub(crate) fn is_in_app(&self, frame: &Frame) -> Option<bool> {
        let module = frame.module.as_deref()?;
        let name = frame.function.as_deref().unwrap_or_default();
        let longest = |entries: &[String]| {
            entries
                .iter()
                .filter(|entry| covers(entry, module) || covers(entry, name))
                .map(String::len)
                .max()
        };
        let (included, excluded) =
            (longest(&self.settings.in_app_include), longest(&self.settings.in_app_exclude));
        Some(if included.or(excluded).is_some() {
            included > excluded
        } else if self.targets.iter().any(|target| target != "*") {
            longest(&self.targets).is_some()
        } else {
            // The fallback has no targets, so its own code is whatever was not downloaded.
            !stacktrace::is_dependency(frame)
        })
    }
}

/// Reads `entry` as the route table does: up to a `::`, or up to a last `*`.
pub(crate) fn covers(entry: &str, path: &str) -> bool {
    let (start, is_family) = entry.strip_suffix('*').map_or((entry, false), |start| (start, true));
    let start = start.trim_end_matches("::");
    let is_same = |(own, other): (u8, u8)| own == other || own == b'-' && other == b'_';
    let rest = path.get(start.len()..).filter(|_| start.bytes().zip(path.bytes()).all(is_same));
    rest.is_some_and(|rest| is_family || rest.is_empty() || rest.starts_with("::"))
}
