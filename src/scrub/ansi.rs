//! Removes the escape codes that colour a terminal's text.

use std::borrow::Cow;

const ESCAPE: &str = "\x1b";
/// How `Debug` writes the escape character inside a string.
const QUOTED_ESCAPE: &str = "\\u{1b}";

pub(crate) fn without_ansi(text: &str) -> Cow<'_, str> {
    let mut text = Cow::Borrowed(text);
    if text.bytes().any(|byte| matches!(byte, 0x1b | b'\\')) {
        for escape in [ESCAPE, QUOTED_ESCAPE] {
            if let Some((first, rest)) = text.split_once(escape) {
                let pieces = rest.split(escape).map(after_code);
                text = std::iter::once(first).chain(pieces).collect::<String>().into();
            }
        }
    }
    text
}

/// What is left of the text after an escape character, once its code is read.
fn after_code(piece: &str) -> &str {
    fn after_last_letter(code: &str) -> &str {
        code.strip_prefix(|c| matches!(c, '0'..='~')).unwrap_or(code)
    }
    match piece.split_at_checked(1) {
        Some(("[", code)) => after_last_letter(code.trim_start_matches(|c| matches!(c, '0'..='?'))),
        // A link or a window title ends at a bell, or at the next escape.
        Some(("]", code)) => code.split_once('\x07').map_or("", |(_, rest)| rest),
        Some(("(" | ")", code)) => after_last_letter(code),
        _ => after_last_letter(piece),
    }
}
