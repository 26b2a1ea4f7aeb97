//! Takes in text as people type it, and shows it back without its secrets.

const MAX_QUOTED_CHARS: usize = 80;
/// Sentry's keys are 32 hex digits. A key that lost a few in pasting is still a secret.
const SECRET_HEX_DIGITS: usize = 24;
pub(super) const QUOTES: [char; 6] = ['"', '\'', '“', '”', '‘', '’'];

/// Reads an environment variable, which may be unset.
pub(super) fn variable(name: &str) -> Result<Option<String>, String> {
    let value = std::env::var_os(name).map(|value| value.into_string()).transpose();
    value.map_err(|_| "the variable is not valid Unicode; set it again, as UTF-8".to_owned())
}

/// Matches white space, and the invisible marks that editors and web pages add.
pub(super) fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')
}

pub(super) fn trim(text: &str) -> &str {
    text.trim_matches(is_blank)
}

/// Trims, and removes one pair of quotes if it encloses the whole text.
pub(super) fn unquote(text: &str) -> &str {
    let text = trim(text);
    let inside = |(open, close): (char, char)| {
        text.strip_prefix(open)?.strip_suffix(close).filter(|inside| !inside.contains(close))
    };
    [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')]
        .into_iter()
        .find_map(inside)
        .map_or(text, trim)
}

/// Removes the comments that `docker --env-file` leaves in a value.
///
/// A comment runs to the end of its line, from a `#` that starts the text or follows a space. A `#`
/// inside square brackets is kept, because there it is part of a span's name or fields.
pub(super) fn without_comments(text: &str) -> String {
    let (mut kept, mut depth, mut is_comment) = (String::new(), 0_usize, false);
    for c in unquote(text).chars() {
        match c {
            '\n' | '\r' => is_comment = false,
            _ if is_comment || kept.ends_with('\\') => {}
            '#' => is_comment = depth == 0 && kept.chars().next_back().is_none_or(is_blank),
            '[' => depth += 1,
            ']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        kept.extend((!is_comment).then_some(c));
    }
    trim(&kept).to_owned()
}

/// Hides whatever may be a DSN's key or a proxy's password, wherever it was put by mistake.
pub(super) fn hide_secrets(text: &str) -> String {
    let text = match text.rsplit_once('@') {
        // A release, `name@version`, has no `:` before its `@` and no `/` after it.
        Some((before, after)) if before.contains(':') || after.contains('/') => {
            let scheme = before.find("://").filter(|&end| !before[..end].contains(['@', ':']));
            format!("{}***@{after}", scheme.map_or("", |end| &before[..end + 3]))
        }
        _ => text.to_owned(),
    };
    let mut shown = String::new();
    for piece in text.split_inclusive(|c: char| !c.is_ascii_hexdigit()) {
        let rest = piece.trim_start_matches(|c: char| c.is_ascii_hexdigit());
        if piece.len() - rest.len() >= SECRET_HEX_DIGITS {
            shown.extend(["***", rest]);
        } else {
            shown.push_str(piece);
        }
    }
    shown
}

/// Prepares the user's text for a message: in backticks, on one line, short, and without secrets.
pub(super) fn quoted(text: &str) -> String {
    let mut shown = String::from("`");
    for (index, c) in hide_secrets(text).chars().enumerate() {
        if index == MAX_QUOTED_CHARS {
            shown.push_str("...");
            break;
        } else if c != ' ' && (c.is_control() || is_blank(c)) {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown + "`"
}

/// Finds the candidate that is the fewest typing mistakes from `word`, and gives their number.
pub(super) fn nearest<'a>(
    word: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<(&'a str, usize)> {
    let word: Vec<u8> =
        word.bytes().take(MAX_QUOTED_CHARS).map(|b| b.to_ascii_lowercase()).collect();
    let scored = candidates.into_iter().map(|name| (name, mistakes(&word, name.as_bytes())));
    scored.min_by_key(|&(_, mistakes)| mistakes)
}

/// Counts letters added, left out, changed, or swapped with the next.
fn mistakes(a: &[u8], b: &[u8]) -> usize {
    let mut cost: Vec<Vec<usize>> = (0..=a.len()).map(|i| (i..=i + b.len()).collect()).collect();
    for i in 1..=a.len() {
        for j in 1..=b.len() {
            let changed = cost[i - 1][j - 1] + usize::from(a[i - 1] != b[j - 1]);
            cost[i][j] = changed.min(cost[i - 1][j] + 1).min(cost[i][j - 1] + 1);
            if i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1] {
                cost[i][j] = cost[i][j].min(cost[i - 2][j - 2] + 1);
            }
        }
    }
    cost[a.len()][b.len()]
}

/// Measures the first entry of a list. Commas and line breaks end it, except inside brackets.
pub(super) fn bracketed_entry_len(text: &str) -> usize {
    let (mut depth, mut is_escaped) = (0_usize, false);
    for (index, c) in text.char_indices() {
        match c {
            _ if is_escaped => {}
            '[' | '{' | '(' => depth += 1,
            ']' | '}' | ')' => depth = depth.saturating_sub(1),
            ',' | '\n' | '\r' if depth == 0 => return index,
            _ => {}
        }
        is_escaped = c == '\\' && !is_escaped;
    }
    text.len()
}

/// Measures the first entry of a list whose entries end at commas and line breaks.
pub(super) fn plain_entry_len(text: &str) -> usize {
    text.find([',', '\n', '\r']).unwrap_or(text.len())
}

/// Splits a list into trimmed entries, and leaves out the empty ones.
pub(super) fn entries(text: &str, entry_len: fn(&str) -> usize) -> impl Iterator<Item = &str> {
    let mut rest = text;
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches(|c| c == ',' || is_blank(c));
        let (entry, after) = rest.split_at(entry_len(rest));
        rest = after;
        Some(trim(entry)).filter(|entry| !entry.is_empty())
    })
}

/// Cargo turns `-` in a package's name into `_`, so targets treat the two alike.
#[inline]
pub(super) fn fold_hyphen(byte: u8) -> u8 {
    if byte == b'-' { b'_' } else { byte }
}
