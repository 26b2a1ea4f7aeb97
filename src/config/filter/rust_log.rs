//! Makes what it can of `RUST_LOG`. Other code reads that variable too, so a mistake in it gives a
//! warning and never stops the program from starting.

use super::parse;
use crate::config::text::{bracketed_entry_len, entries, unquote, without_comments};
use crate::sys::diagnostics::WarnOnce;

/// Gives the directives of `RUST_LOG` that can be read, if the variable is set.
///
/// A word such as `verbose` was meant as the level of all other targets. Leaving it out would lose
/// all their errors, so the `configured` directives stand in for it.
pub(super) fn directives(configured: &str) -> Option<String> {
    static MISTAKES: WarnOnce = WarnOnce::new();
    let text = without_comments(&std::env::var_os("RUST_LOG")?.to_string_lossy());
    let (mut kept, mut causes) = (Vec::new(), Vec::new());
    for entry in entries(unquote(&text), bracketed_entry_len) {
        let Err(cause) = parse::directive(entry) else {
            kept.push(entry);
            continue;
        };
        causes.push(cause);
        match parse::meant_level(entry) {
            Some("off") => kept.push("off"),
            Some(_) => kept.insert(0, configured),
            None => {}
        }
    }
    if !causes.is_empty() {
        MISTAKES.warn(format_args!("RUST_LOG is not followed in full: {}", causes.join("; ")));
    }
    Some(kept.join(","))
}
