//! Decides which errors are one issue: those with the same target, message and chain, once ids and
//! numbers are masked.
//!
//! Sentry's own grouping goes by the stack, which in Rust is where an error was logged and not
//! where it arose. It would merge everything that one helper logs, and split on each refactoring.

use crate::protocol::event::Event;
use crate::protocol::exception::Exception;
use crate::protocol::limits::prefix;
use crate::sys::stable_hash;

/// In a fingerprint, stands for the parts that this module makes.
pub(crate) const DEFAULT: &str = "{{ default }}";
const MASK: &str = "<*>";

pub(crate) fn fingerprint_of(event: &Event) -> Vec<String> {
    expand(&event.fingerprint, &event.logger, event.message(), &event.exceptions)
}

pub(crate) fn issue_of(event: &Event) -> u64 {
    issue(&event.fingerprint, &event.logger, event.message(), &event.exceptions)
}

/// A key for the throttle, which also needs one when the grouping is left to Sentry.
pub(crate) fn issue(
    parts: &[String],
    logger: &str,
    message: Option<&str>,
    chain: &[Exception],
) -> u64 {
    let default = [DEFAULT.to_owned()];
    let parts = if parts.is_empty() { &default } else { parts };
    stable_hash(expand(parts, logger, message, chain).join("\0").as_bytes())
}

fn expand(
    parts: &[String],
    logger: &str,
    message: Option<&str>,
    chain: &[Exception],
) -> Vec<String> {
    let mut expanded = Vec::new();
    for part in parts {
        if part.replace(' ', "") == "{{default}}" {
            expanded.push(logger.to_owned());
            expanded.extend(message.map(masked));
            expanded.extend(
                chain
                    .iter()
                    .map(|error| format!("{}: {}", error.type_name, masked(&error.message))),
            );
        } else {
            expanded.push(part.clone());
        }
    }
    expanded
}

/// Masks what changes from one occurrence to the next: words with a digit, addresses, paths, long
/// hex words, and single words in quotes.
fn masked(text: &str) -> String {
    let is_in_word = |c: char| c.is_alphanumeric() || "_-.@/%+\\".contains(c);
    let mut rest = prefix(text.trim(), 600);
    let mut out = String::new();
    while let Some(start) = rest.find(is_in_word) {
        let (gap, from_word) = rest.split_at(start);
        let (word, after) =
            from_word.split_at(from_word.find(|c| !is_in_word(c)).unwrap_or(from_word.len()));
        let is_quoted = ['"', '\'', '`']
            .into_iter()
            .any(|quote| gap.ends_with(quote) && after.starts_with(quote));
        let is_hex =
            word.len() >= 8 && word.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
        let varies =
            is_quoted || is_hex || word.contains(|c: char| c.is_numeric() || "@/\\".contains(c));
        // A list of ids is one mask, however long it is.
        if !(varies && out.ends_with(MASK) && gap.chars().all(|c| " ,:\"".contains(c))) {
            out.extend([gap, if varies { MASK } else { word }]);
        }
        rest = after;
    }
    prefix(&(out + rest), 200).to_owned()
}
