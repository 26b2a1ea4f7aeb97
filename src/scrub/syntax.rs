//! Finds the ends of strings and brackets in `Debug` output and JSON, however often it was escaped.
//!
//! Positions are byte offsets. Each that is returned lies next to an ASCII character or at the
//! text's end, so it can cut a `str`.

use std::ops::Range;

/// Where the run of bytes that starts at `from` ends.
pub(crate) fn skip(text: &str, from: usize, is_skipped: impl Fn(u8) -> bool) -> usize {
    from + text.as_bytes()[from..].iter().take_while(|&&byte| is_skipped(byte)).count()
}

/// The byte at `at`, or zero past the end.
pub(crate) fn byte(text: &str, at: usize) -> u8 {
    text.as_bytes().get(at).copied().unwrap_or(0)
}

/// Whether a line ends at `at`, also as `\n` inside a string.
pub(crate) fn is_line_end(text: &str, at: usize) -> bool {
    matches!(text.as_bytes()[at..], [] | [b'\n' | b'\r', ..] | [b'\\', b'n' | b'r', ..])
}

/// Skips spaces and line ends.
pub(crate) fn skip_blank(text: &str, mut at: usize) -> usize {
    loop {
        at = skip(text, at, |byte| byte.is_ascii_whitespace());
        if at == text.len() || !is_line_end(text, at) {
            return at;
        }
        at += 2;
    }
}

/// The end of the quotation mark at `at`, which may follow backslashes.
pub(crate) fn quote_end(text: &str, at: usize) -> Option<usize> {
    // No text is escaped more than five times, and the bound keeps a run of backslashes linear.
    let escapes = text.as_bytes()[at..].iter().take(32).take_while(|&&byte| byte == b'\\').count();
    matches!(byte(text, at + escapes), b'"' | b'\'').then_some(at + escapes + 1)
}

/// The inside of the string that opens at `at`, and the string's end. One that is cut short runs
/// to the text's end.
pub(crate) fn string(text: &str, at: usize) -> Option<(Range<usize>, usize)> {
    let start = quote_end(text, at)?;
    let (mark, escapes) = (byte(text, start - 1), start - 1 - at);
    let (mut index, mut backslashes) = (start, 0);
    while index < text.len() {
        let found = byte(text, index);
        if found == mark && mark == b'\'' && byte(text, index + 1) == mark {
            // SQL writes a quotation mark twice.
            index += 1;
        } else if found == mark
            && (backslashes < escapes || backslashes % (2 * escapes + 2) == escapes)
        {
            return Some((start..index - escapes.min(backslashes), index + 1));
        }
        backslashes = if found == b'\\' { backslashes + 1 } else { 0 };
        index += 1;
    }
    Some((start..text.len(), text.len()))
}

/// The end of the bracket that closes the one at `at`, if there is one.
pub(crate) fn group_end(text: &str, mut at: usize) -> Option<usize> {
    let mut depth = 0_usize;
    while at < text.len() {
        match byte(text, at) {
            b'(' | b'[' | b'{' => depth += 1,
            b')' | b']' | b'}' if depth <= 1 => return Some(at + 1),
            b')' | b']' | b'}' => depth -= 1,
            b'"' | b'\\' if quote_end(text, at).is_some_and(|end| byte(text, end - 1) == b'"') => {
                at = string(text, at)?.1 - 1;
            }
            _ => {}
        }
        at += 1;
    }
    None
}

/// Where the bracket of `Name(…)` or `path::Name { … }` is, if such a value starts at `at`.
pub(crate) fn bracket_after_name(text: &str, at: usize) -> Option<usize> {
    let is_in_name = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
    let mut end = skip(text, at, is_in_name);
    while end > at && text[end..].starts_with("::") {
        end = skip(text, end + 2, is_in_name);
    }
    match text.as_bytes()[end..] {
        _ if !byte(text, at).is_ascii_alphabetic() => None,
        [b'(', ..] => Some(end),
        [b' ', b'{', ..] => Some(end + 1),
        _ => None,
    }
}
