//! Finds the secrets that are known by their own shape, with no name before them.

use std::ops::{Range, RangeInclusive};

use super::syntax::{byte, skip};
use super::values::looks_random;

/// How the keys of well-known services start.
const KEY_PREFIXES: [&str; 17] = [
    "AIza",
    "AKIA",
    "ghp_",
    "gho_",
    "ghs_",
    "ghu_",
    "github_pat_",
    "glpat-",
    "rk_live_",
    "sk-ant-",
    "sk-proj-",
    "sk_live_",
    "sk_test_",
    "sntrys_",
    "whsec_",
    "xoxb-",
    "xoxp-",
];

/// The first two digits of the card networks' numbers, and their lengths.
const CARDS: [(RangeInclusive<u8>, &[usize]); 7] = [
    (22..=27, &[16]),
    (30..=39, &[14, 15, 16]),
    (40..=49, &[13, 16, 19]),
    (50..=58, &[16]),
    (60..=60, &[16]),
    (62..=62, &[16, 19]),
    (63..=67, &[16]),
];

/// No secret of these shapes is shorter.
const MIN_LENGTH: usize = 13;

pub(super) fn find(text: &str, found: &mut Vec<Range<usize>>) {
    let mut at = 0;
    loop {
        let start = skip(text, at, |byte| !byte.is_ascii_alphanumeric());
        if text.len() - start < MIN_LENGTH {
            return;
        }
        at = skip(text, start, |byte| byte.is_ascii_alphanumeric());
        let secret = match byte(text, start) {
            b'2'..=b'6' => card(text, start),
            b'B' | b'b' => pem_key(text, start).or_else(|| bearer_token(text, start..at)),
            b'e' => jwt(text, start),
            b'A' | b'g' | b'r' | b's' | b'w' | b'x' => service_key(text, start),
            _ => None,
        };
        if let Some(secret) = secret {
            at = at.max(secret.end);
            found.push(secret);
        }
    }
}

fn is_in_token(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_')
}

/// A JWT starts with `{"` in Base64. One that was cut short may still tell of its owner.
fn jwt(text: &str, start: usize) -> Option<Range<usize>> {
    let rest = text[start..].strip_prefix("eyJ")?;
    // A header that is longer than this is hidden whatever follows it.
    let header = rest.bytes().take(64).take_while(|&byte| is_in_token(byte)).count();
    (header == 64 || header >= 8 && rest[header..].starts_with('.')).then(|| {
        let end = skip(text, start, |byte| is_in_token(byte) || byte == b'.');
        start..start + text[start..end].trim_end_matches('.').len()
    })
}

fn service_key(text: &str, start: usize) -> Option<Range<usize>> {
    let rest = KEY_PREFIXES.iter().find_map(|prefix| text[start..].strip_prefix(prefix))?;
    let is_long = rest.bytes().take(12).filter(|&byte| is_in_token(byte)).count() == 12;
    is_long.then(|| start..skip(text, start, is_in_token))
}

fn bearer_token(text: &str, word: Range<usize>) -> Option<Range<usize>> {
    let is_scheme =
        text[word.clone()].eq_ignore_ascii_case("bearer") && byte(text, word.end) == b' ';
    let start = is_scheme.then_some(word.end + 1)?;
    let end = skip(text, start, |byte| is_in_token(byte) || b".+/=~".contains(&byte));
    let token = text[start..end].trim_end_matches('.');
    let is_long = token.len() >= 20 && token.bytes().all(is_in_token);
    (is_long || looks_random(token)).then_some(start..start + token.len())
}

/// What lies between a private key's first and last lines. Certificates are public.
fn pem_key(text: &str, start: usize) -> Option<Range<usize>> {
    let label = text[start..].strip_prefix("BEGIN ").filter(|_| text[..start].ends_with("--"))?;
    let label = &label[..skip(label, 0, |byte| byte.is_ascii_alphanumeric() || byte == b' ')];
    let dashes = label.contains("PRIVATE KEY").then_some(start + "BEGIN ".len() + label.len())?;
    let body = skip(text, dashes, |byte| byte == b'-');
    // A sentence about the first line goes on with a quotation mark or a short word.
    let first = skip(text, body, |byte| byte == b' ');
    let run = skip(text, first, |byte| byte.is_ascii_alphanumeric() || b"+/".contains(&byte));
    let has_body = run - first >= 12 || matches!(byte(text, first), b'\n' | b'\r' | b'\\');
    has_body.then(|| body..text[body..].find("-----END").map_or(text.len(), |end| body + end))
}

/// A card's number, whole or in groups, that is no part of a longer number or id.
fn card(text: &str, start: usize) -> Option<Range<usize>> {
    let is_joined = |sign: u8, other: u8| match sign {
        b'-' => other.is_ascii_hexdigit(),
        b'.' => other.is_ascii_digit(),
        sign => sign.is_ascii_alphanumeric(),
    };
    let before = |count| start.checked_sub(count).map_or(0, |at| byte(text, at));
    if is_joined(before(1), before(2)) {
        return None;
    }
    let (mut digits, mut count, mut at) = ([0; 19], 0, start);
    loop {
        let end = skip(text, at, |byte| byte.is_ascii_digit());
        digits.get_mut(count..count + end - at)?.copy_from_slice(&text.as_bytes()[at..end]);
        count += end - at;
        if !is_joined(byte(text, end), byte(text, end + 1)) && is_card(&digits[..count]) {
            return Some(start..end);
        }
        if !(4..=6).contains(&(end - at)) || !matches!(byte(text, end), b' ' | b'-') {
            return None;
        }
        at = end + 1;
    }
}

/// Whether ASCII digits have a network's prefix and length, and pass the Luhn check.
fn is_card(digits: &[u8]) -> bool {
    let [first, second, ..] = *digits else { return false };
    let prefix = (first - b'0') * 10 + (second - b'0');
    let weighted = digits.iter().rev().enumerate().map(|(index, digit)| {
        let value = u32::from(digit - b'0') << (index % 2);
        value / 10 + value % 10
    });
    CARDS
        .iter()
        .any(|(prefixes, lengths)| prefixes.contains(&prefix) && lengths.contains(&digits.len()))
        && weighted.sum::<u32>() % 10 == 0
}

/// Whether a number is a card's. Only 15 or 16 digits count, as ids and times have the others.
pub(super) fn is_card_number(number: i64) -> bool {
    (10_i64.pow(14)..10_i64.pow(16)).contains(&number) && is_card(number.to_string().as_bytes())
}
