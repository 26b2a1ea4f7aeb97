//! Tells by its own shape whether a word changes from one occurrence of an error to the next.

use std::net::Ipv6Addr;

use crate::scrub::syntax::skip;
use crate::scrub::words::{self, NUMBERED_NAMES, Words, tells_of_fault};

/// With a digit after it, such a word is one of many, as `node3` is. `s3` and `lz4` are names.
const INSTANCES: Words = Words::new(
    "api app batch broker cache client conn cpu db dev disk eth file gpu host id instance item \
    job node order part partition peer pod pool queue replica room row server shard slot task \
    tenant test thread user vm web worker",
);
const OTHER_NAMES: Words =
    Words::new("2fa 3des 3ds 7z a11y b58 b64 h264 h265 i18n l10n p12 p256 p384 p521");
const FILE_ENDINGS: Words = Words::new(
    "avi bin bmp csv dat db doc docx gif gz heic htm html jpeg jpg json log md mov parquet pdf \
    png ppt pptx svg tar tif tiff tmp txt wav webp xls xlsx xml zip",
);
const DOMAINS: Words = Words::new(
    "app cloud co com de dev edu eu example internal invalid io lan local net org test uk",
);
/// A word with a `/` after one of these is a media type or a phrase, and no path.
const NO_FOLDERS: Words =
    Words::new("and application audio http i image multipart n read tcp text video");
/// A path with spaces in it does not go on through one of these.
const LINKS: Words = Words::new("and as at because by for from in into of on or to with");
const CALENDAR: Words = Words::new(
    "jan january feb february mar march apr april may jun june jul july aug august sep sept \
    september oct october nov november dec december mon monday tue tuesday wed wednesday thu \
    thursday fri friday sat saturday sun sunday",
);
const SHORT_WORDS: Words = Words::new("a as at be by db id in io ip is no of ok on or os to up");
/// After a number, these are part of it.
pub(super) const UNITS: Words = Words::new(
    "b byte bytes kb kib mb mib gb gib tb tib ns us µs ms s sec secs second seconds millisecond \
    milliseconds min mins minute minutes h hour hours day days week weeks month months year \
    years am pm gmt utc z cet cest est edt pst pdt eur usd gbp jpy",
);
/// After a number, these lose their plural.
pub(super) const COUNTED: Words = Words::new(
    "attempts connections errors events failures files items jobs lines messages records requests \
    rows tasks times",
);

/// Scripts without spaces are not read as words, so that a number in them is one of its own.
pub(super) fn is_in_word(c: char) -> bool {
    let has_spaces = c < '\u{e00}' || ('\u{1e00}'..'\u{2000}').contains(&c);
    c.is_alphanumeric() && has_spaces || ('０'..='９').contains(&c) || "_-.@/%+\\~$#€£¥".contains(c)
}

/// The word that `text` starts with, without a full stop.
pub(super) fn word(text: &str) -> &str {
    let word = &text[..text.find(|c| !is_in_word(c)).unwrap_or(text.len())];
    // A backslash before a quotation mark is that mark's.
    Some(word.trim_end_matches(['.', '\\'])).filter(|word| !word.is_empty()).unwrap_or(word)
}

/// The length of the IPv6 or MAC address that `text` starts with.
pub(super) fn address(text: &str) -> Option<usize> {
    let run =
        text.bytes().take(46).take_while(|byte| byte.is_ascii_hexdigit() || b":.".contains(byte));
    let address = text[..run.count()].trim_end_matches([':', '.']);
    let is_mac = address.len() == 17 && address.split(':').all(|pair| pair.len() == 2);
    let is_address = is_mac
        || address.contains(':')
            && address.contains(char::is_numeric)
            && address.parse::<Ipv6Addr>().is_ok();
    (is_address && !text[address.len()..].starts_with(char::is_alphanumeric))
        .then_some(address.len())
}

/// The length of the path that `text` starts with, which may have spaces in it.
pub(super) fn path(text: &str) -> Option<usize> {
    let first = word(text);
    let has_drive =
        first.len() == 1 && (text[1..].starts_with(":\\") || text[1..].starts_with(":/"));
    let (folder, file) = if has_drive { ("", text) } else { first.split_once(['/', '\\'])? };
    let is_phrase = NO_FOLDERS.has(folder) && !file.contains('/') && !is_file(file);
    if is_phrase || file.is_empty() {
        return None;
    }
    let piece_end =
        |from| skip(text, from, |byte| byte > b' ' && !b"\"'`:,;()[]{}<>".contains(&byte));
    let mut end = piece_end(if has_drive { 2 } else { 0 });
    let (mut reached, mut misses) = (end, 0);
    while misses < 3 && text[reached..].starts_with(' ') && !is_file(&text[..end]) {
        let piece = text[reached + 1..piece_end(reached + 1)].trim_end_matches('.');
        let is_inside = piece.contains(['/', '\\']) || is_file(piece);
        if piece.starts_with(['/', '.']) || LINKS.has(piece) || !is_inside && tells_of_fault(piece)
        {
            break;
        }
        reached += 1 + piece.len();
        (end, misses) = if is_inside { (reached, 0) } else { (end, misses + 1) };
    }
    Some(text[..end].trim_end_matches(['.', '\\']).len().max(1))
}

/// What follows the last `.` of a word, if it is short enough for a file's or a domain's ending.
fn ending(word: &str) -> &str {
    let dot = word.bytes().rev().take(9).position(|byte| byte == b'.');
    dot.map_or("", |length| &word[word.len() - length..])
}

fn is_file(word: &str) -> bool {
    FILE_ENDINGS.has(ending(word))
}

pub(super) fn is_host(word: &str) -> bool {
    DOMAINS.has(ending(word))
}

pub(super) fn is_calendar_name(word: &str) -> bool {
    word.starts_with(char::is_uppercase) && CALENDAR.has(word)
}

pub(super) fn varies(word: &str) -> bool {
    if word.len() < 7 && word.bytes().all(|byte| byte.is_ascii_alphabetic()) {
        return false;
    }
    let mut is_after_name = false;
    let part_varies = |part: &str| {
        // The number in `utf-8`, `aes-256-gcm` or `HTTP/1.1` belongs to the name before it.
        let is_version = is_after_name && part.len() <= 4 && part.parse::<u16>().is_ok();
        is_after_name = is_version || NUMBERED_NAMES.has(part.trim_end_matches(char::is_numeric));
        !is_version && (is_random(part) || part.contains(char::is_numeric) && !is_identifier(part))
    };
    word.len() > 1 && word.contains('@')
        || is_file(word)
        || is_hex(word)
        || word.split(['_', '-', '.', '/']).any(part_varies)
        || word.len() >= 16 && word.contains('+')
        || word.split_once('_').is_some_and(|(prefix, id)| is_prefixed_id(prefix, id))
}

/// Whether a word with digits is a name, such as `s3`, `sha256`, `i64`, `Utf8Error` or `E0308`.
fn is_identifier(part: &str) -> bool {
    let is_name = |word: &str| {
        // Two letters beside a word with a digit are chance, as in `aB3xQz`.
        let Some(digit) = word.find(char::is_numeric) else { return word.len() > 2 };
        let (stem, rest) = word.split_at(digit);
        let (number, suffix) = rest.split_at(skip(rest, 0, |byte| byte.is_ascii_digit()));
        let is_numeric_type = const { Words::new("f i u") }.has(stem)
            && const { Words::new("16 32 64 128") }.has(number);
        let is_known = NUMBERED_NAMES.has(stem) && number.len() <= 5 && suffix.len() <= 2;
        let is_error_code = stem == "E" && (4..=5).contains(&number.len()) && suffix.len() <= 1;
        let is_short = number.len() == 1 && suffix.len() <= 1 && !suffix.contains(char::is_numeric);
        is_numeric_type && suffix.is_empty()
            || is_known
            || is_error_code
            || is_short && !stem.is_empty() && !INSTANCES.has(stem)
    };
    let mut with_digits = words::split(part).filter(|word| word.contains(char::is_numeric));
    OTHER_NAMES.has(part)
        || with_digits.nth(1).is_none()
            && words::split(part).all(is_name)
            && part.starts_with(char::is_alphabetic)
}

/// Whether it is an id such as `cus_NffrFeUf`. A name does not mix the two styles.
fn is_prefixed_id(prefix: &str, id: &str) -> bool {
    let has_both_cases = id.contains(char::is_uppercase) && id.contains(char::is_lowercase);
    prefix.bytes().all(|byte| byte.is_ascii_lowercase())
        && id.len() >= 8
        && has_both_cases
        && !id.contains('_')
}

fn is_hex(word: &str) -> bool {
    word.len() >= 7
        && word.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
        && !word.starts_with('-')
}

/// Whether letters were drawn by chance: their case changes too often for words, or few are vowels.
fn is_random(part: &str) -> bool {
    if part.len() < 8 || !part.is_ascii() {
        return false;
    }
    let vowels = |word: &str| {
        word.bytes().filter(|byte| b"aeiouy".contains(&byte.to_ascii_lowercase())).count()
    };
    let oddness = |word: &str| match word.len() {
        0..=2 if SHORT_WORDS.has(word) => 0,
        0..=2 => 2,
        _ => usize::from(vowels(word) == 0),
    };
    let has_consonant_run =
        |word: &str| word.split(['a', 'e', 'i', 'o', 'u', 'y']).any(|run| run.len() >= 7);
    words::split(part).map(oddness).sum::<usize>() >= 4
        || words::split(part).any(|word| has_consonant_run(&word.to_ascii_lowercase()))
        || part.len() >= 12 && vowels(part) * 7 < part.len()
}
