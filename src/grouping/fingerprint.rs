//! Puts an event's fingerprint together.

use super::mask::masked;
use crate::protocol::event::Event;
use crate::protocol::exception::Exception;
use crate::protocol::frame::Frame;
use crate::protocol::limits::prefix;
use crate::sys::stable_hash;

/// In a fingerprint, stands for the parts that this module makes.
pub(crate) const DEFAULT: &str = "{{ default }}";
/// The end of a longer part is sent as a hash.
const MAX_PART: usize = 400;

/// Call it once the event has its stack.
pub(crate) fn fingerprint_of(event: &Event) -> Vec<String> {
    expand(&event.fingerprint, || {
        let mut parts = default_parts(&event.logger, event.message(), &event.exceptions);
        parts.extend(event.is_unhandled().then(|| panic_site(event)).flatten());
        parts
    })
}

pub(crate) fn issue_of(event: &Event) -> u64 {
    issue(&event.fingerprint, &event.logger, event.message(), &event.exceptions)
}

/// A key for the throttle, which also needs one when the grouping is left to Sentry. There is no
/// stack yet, so the panics of one file that have one message share a key.
pub(crate) fn issue(
    parts: &[String],
    logger: &str,
    message: Option<&str>,
    chain: &[Exception],
) -> u64 {
    let default = || default_parts(logger, message, chain);
    let parts = if parts.is_empty() { default() } else { expand(parts, default) };
    stable_hash(parts.join("\0").as_bytes())
}

fn expand(parts: &[String], default: impl Fn() -> Vec<String>) -> Vec<String> {
    let expand = |part: &String| {
        if part.replace(' ', "") == "{{default}}" { default() } else { vec![part.clone()] }
    };
    parts.iter().flat_map(expand).collect()
}

fn default_parts(logger: &str, message: Option<&str>, chain: &[Exception]) -> Vec<String> {
    let errors = chain.iter().map(|Exception { type_name, message }| {
        format!("{type_name}: {}", masked(message, type_name))
    });
    let texts = message.map(|message| masked(message, "")).into_iter().chain(errors);
    std::iter::once(logger.to_owned()).chain(texts.map(shortened)).collect()
}

fn shortened(part: String) -> String {
    match part.split_at(prefix(&part, MAX_PART).len()) {
        (_, "") => part,
        (start, end) => format!("{start}…{:016x}", stable_hash(end.as_bytes())),
    }
}

/// The innermost function of the user's own code. Where there are no symbols, the panic's file.
fn panic_site(event: &Event) -> Option<String> {
    // A crate that may be the user's counts, or all its panics would be those of their caller.
    let named = event.stack.iter().rev().filter(|entry| entry.frame.module.is_some());
    let own = named.filter(|entry| entry.in_app != Some(false));
    own.filter_map(|entry| function_name(&entry.frame)).next().or_else(|| {
        let file = event.common.contexts.get("callsite")?["file"].as_str()?.replace('\\', "/");
        // The folders above `src` differ between machines and versions.
        Some(file.rfind("/src/").map_or(&*file, |src| &file[src + 1..]).to_owned())
    })
}

/// The name without the closures and generic arguments, which change as the code around them does.
fn function_name(frame: &Frame) -> Option<String> {
    // The frame that stands in for missing debug information is named after its module.
    let function = frame.function.as_ref().filter(|_| frame.function != frame.module)?;
    let (mut name, mut depth) = (String::new(), 0_usize);
    for c in function.replace("->", "").chars() {
        match c {
            // A leading `<` opens `<Type as Trait>`, which is part of the name.
            '<' if name.is_empty() && depth == 0 => {}
            '<' | '{' => depth += 1,
            '>' | '}' => depth = depth.saturating_sub(1),
            _ if depth == 0 => name.push(c),
            _ => {}
        }
    }
    let mut segments: Vec<&str> = name.split("::").filter(|part| !part.is_empty()).collect();
    if let ([_], Some(module)) = (&segments[..], &frame.module) {
        // An inlined function may have only its bare name.
        segments.insert(0, module);
    }
    (!segments.is_empty()).then(|| segments.join("::"))
}
