//! Reads a `std::backtrace::Backtrace` back from its text, the only form that stable Rust offers.

use std::sync::Arc;

use super::capture::MAX_FRAMES;
use super::{names, trim};
use crate::protocol::Frame;
use crate::protocol::limits::prefix;

const MAX_PATH_BYTES: usize = 1024;

/// The frames that `text` lists, ordered and trimmed like those of [`super::resolve`].
pub(crate) fn parse_backtrace(text: &str) -> Vec<Arc<Frame>> {
    let mut frames: Vec<Frame> = Vec::new();
    for line in text.lines().map(str::trim) {
        if let Some(location) = line.strip_prefix("at ") {
            if let Some(frame) = frames.last_mut() {
                let (path, line) = split_location(location);
                frame.path = Some(prefix(path, MAX_PATH_BYTES).to_owned());
                frame.line = line;
            }
        } else if let Some((number, function)) = line.split_once(": ")
            && number.parse::<u32>().is_ok()
        {
            if frames.len() == MAX_FRAMES {
                break;
            }
            let function = function.trim();
            let function = (function != "<unknown>").then(|| function.to_owned());
            frames.push(names::frame(function, None, None));
        }
    }
    // The text has no addresses, so nothing could ever name these.
    frames.retain(|frame| frame.function.is_some() || frame.path.is_some());
    names::infer_modules(&mut frames, None);
    let mut frames = frames.into_iter().rev().map(Arc::new).collect();
    trim::to_caller(&mut frames);
    trim::start_up(&mut frames);
    frames
}

/// Splits `path:line:column` or `path:line`.
fn split_location(location: &str) -> (&str, Option<u32>) {
    fn last_number(text: &str) -> Option<(&str, u32)> {
        let (rest, number) = text.rsplit_once(':')?;
        Some((rest, number.parse().ok()?))
    }
    match last_number(location).map(|last| last_number(last.0).unwrap_or(last)) {
        Some((path, line)) => (path, Some(line).filter(|&line| line != 0)),
        None => (location, None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_printed_backtrace_runs_from_main_to_the_question_mark() {
        let frames = parse_backtrace(
            r"
   0: anyhow::error::<impl core::convert::From<E> for anyhow::Error>::from
             at /c/registry/src/index/anyhow-1.0.99/src/backtrace.rs:27:14
   1: from_residual<(), std::io::error::Error, anyhow::Error>
             at /rustc/59807/library/core/src/result.rs:2189:27
   2: shop::db::save
             at C:\shop\src\db.rs:8:5
   3: <unknown>
   4: shop::main
             at ./src/main.rs:3
   5: core::ops::function::FnOnce::call_once
   6: std::sys::backtrace::__rust_begin_short_backtrace
   7: main
   8: _start",
        );
        let found: Vec<_> =
            frames.iter().map(|f| (f.function.as_deref(), f.path.as_deref(), f.line)).collect();
        assert_eq!(
            found,
            [
                (Some("shop::main"), Some("./src/main.rs"), Some(3)),
                (Some("shop::db::save"), Some(r"C:\shop\src\db.rs"), Some(8)),
            ]
        );
    }
}
