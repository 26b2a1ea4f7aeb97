//! One error of a chain, and the stack that shows where it was reported.

use std::sync::Arc;

use super::frame::{Address, Frame};
use super::json::Object;
use super::limits::prefix;

/// One error in a chain of causes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Exception {
    pub(crate) type_name: String,
    pub(crate) message: String,
}

impl Exception {
    /// An exception with a type name such as `ParseIntError`, and its `Display` text.
    pub fn new(type_name: impl Into<String>, message: impl Into<String>) -> Self {
        Self { type_name: type_name.into(), message: message.into() }
    }

    accessors! {
        /// The name of the error's type or variant, which leads the title.
        text type_name, set_type_name: String = type_name;
        /// The error's `Display` text.
        text message, set_message: String = message;
    }
}

/// A frame as one project sees it.
#[derive(Clone, Debug)]
pub(crate) struct StackFrame {
    pub(crate) frame: Arc<Frame>,
    pub(crate) in_app: Option<bool>,
    /// The lines before, the line itself, and the lines after.
    pub(crate) source: Option<(Vec<String>, String, Vec<String>)>,
}

pub(crate) fn write_stacktrace(holder: &mut Object<'_>, stack: &[StackFrame]) {
    if stack.is_empty() {
        return;
    }
    // Sentry symbolicates the frames of the event's platform, `native`, and marks as broken those
    // that it has no debug file for. It draws a whole stack as the first platform stated in it.
    let unnamed = stack.iter().filter_map(|it| it.frame.address_to_symbolicate()).count();
    let platform_of_unnamed = (unnamed * 2 >= stack.len()).then_some("native");
    holder.object("stacktrace", |trace| {
        trace.objects("frames", stack, |out, StackFrame { frame, in_app, source }| {
            out.optional("function", frame.function.as_ref().map(|name| prefix(name, 512)));
            out.optional("module", frame.module.as_ref().map(|name| prefix(name, 256)));
            if let Some(path) = &frame.path {
                out.field("filename", suffix(short_path(path), 256));
                out.field("abs_path", suffix(path, 256));
            }
            out.optional("lineno", frame.line.filter(|&line| line > 0));
            let address = frame.address_to_symbolicate();
            out.optional("instruction_addr", address.map(Address));
            out.optional("platform", address.map_or(Some("rust"), |_| platform_of_unnamed));
            out.optional("package", frame.crate_name().map(|name| prefix(name, 256)));
            out.optional("in_app", *in_app);
            if let Some((before, line, after)) = source {
                out.field("pre_context", before);
                out.field("context_line", line);
                out.field("post_context", after);
            }
        });
    });
}

/// From the crate's own folder on: `billing/src/ledger.rs`.
fn short_path(path: &str) -> &str {
    let src = path.rfind("/src/").or_else(|| path.rfind("\\src\\"));
    let folder_start = src.and_then(|src| path[..src].rfind(['/', '\\']));
    folder_start.map_or(path, |slash| &path[slash + 1..])
}

fn suffix(text: &str, bytes: usize) -> &str {
    (text.len().saturating_sub(bytes)..).find_map(|start| text.get(start..)).unwrap_or_default()
}
