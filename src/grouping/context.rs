//! Tells from the words around a number or a quotation whether it names the fault.

use super::tokens::{COUNTED, UNITS};
use crate::scrub::syntax::skip;
use crate::scrub::words::{self, Words, is_message, tells_of_fault};

/// A number after one of these is a status or an error's number.
const CODES: Words = Words::new(
    "code err errcode errno error exit hresult http ntstatus rc signal sql sqlcode sqlstate \
    status",
);
/// A `code` after one of these is data.
const OTHER_CODES: Words = Words::new(
    "area bar confirmation country coupon discount invite item postal product promo tracking \
    verification voucher zip",
);
const FILLERS: Words = Words::new("a an is of was with");
/// After one of these, the number of an HTTP status is one.
const ANSWERS: Words = Words::new(
    "answered expected failed got received replied responded response returned said sent",
);
/// The first words of the names of HTTP statuses, as in `404 Not Found`.
const REASONS: Words = Words::new(
    "bad conflict forbidden gateway gone internal method moved not payload payment precondition \
    request service too unauthorized unprocessable unsupported",
);
/// Chinese, Japanese and Korean for the words in `CODES`.
const CJK_CODES: [&str; 9] = [
    "错误",
    "エラー",
    "状态码",
    "错误码",
    "错误代码",
    "狀態碼",
    "エラーコード",
    "ステータス",
    "코드",
];

/// A quoted word after one of these is a name in the program or its schema.
const NAMES: Words = Words::new(
    "argument attribute collection column constraint database enum expected extension feature \
    field function header index kind method module operator option parameter property relation \
    routine schema sequence setting sqlstate state status struct table topic trait trigger type \
    variable view",
);
/// A string in a field with one of these names is the error's message.
const MESSAGES: Words =
    Words::new("cause context description desc detail details err error message msg reason source");
/// The value in `name=value` is data if the name ends in one of these.
const DATA: Words =
    Words::new("account customer email host id key name slug tenant user username uuid");

/// What is to become of quoted text.
pub(super) enum Quoted {
    /// It is kept.
    Name,
    /// It is read on, as the text around it is.
    Sentence,
    /// It is masked.
    Data,
}

/// The end of what has been written so far.
pub(super) struct Before<'a>(&'a str);

impl<'a> Before<'a> {
    pub(super) fn new(out: &'a str) -> Self {
        let end = (out.len().saturating_sub(64)..).find_map(|start| out.get(start..));
        let end = end.unwrap_or_default().trim_end_matches([' ', '\\']);
        Self(end.strip_suffix("Some(").unwrap_or(end).trim_end_matches(' '))
    }

    /// The last names, nearest first. A mask or a comma hides what is before it.
    fn names(&self) -> impl Iterator<Item = &'a str> {
        let clause = self.0.rsplit(['>', ',', ';', ')']).next().unwrap_or_default();
        let is_in_name = |c: char| c.is_ascii_alphanumeric() || "_-./".contains(c);
        clause.rsplit(move |c| !is_in_name(c)).filter(|name| !name.is_empty())
    }

    fn name(&self) -> &'a str {
        self.names().next().unwrap_or_default()
    }

    /// The last word of the name that is `back` names away: `code` for `status_code`.
    fn word(&self, back: usize) -> &'a str {
        self.names().nth(back).and_then(|name| words::split(name).last()).unwrap_or_default()
    }

    /// Whether `word`, which has a digit, is a status or an error's number.
    pub(super) fn makes_code(&self, word: &str, after: &str) -> bool {
        let next = next_word(after);
        let is_code = word.trim_start_matches('-').len() <= 5
            && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            || word.starts_with("0x") && word.len() <= 10
            || word.parse::<i32>().is_ok_and(i32::is_negative);
        // MySQL writes its number and the SQLSTATE as `1205 (HY000)`.
        let is_mysql = word.len() == 4
            && matches!(after.as_bytes(), [b' ', b'(', _, _, _, _, b'0'..=b'9', b')', ..]);
        let is_version = const { Words::new("http ssl tls") }.has(self.name())
            && word.len() == 3
            && word.contains('.');
        !UNITS.has(next)
            && !COUNTED.has(next)
            && (is_code && self.labels_code(next)
                || self.makes_status(word, after)
                || is_mysql
                || is_version
                || word.starts_with("ORA-"))
    }

    /// The last word that is no filler: `status` for `status was`.
    fn subject(&self) -> &'a str {
        (0..3).map(|back| self.word(back)).find(|word| !FILLERS.has(word)).unwrap_or_default()
    }

    fn labels_code(&self, next: &str) -> bool {
        let is = |word: &str| self.word(0).eq_ignore_ascii_case(word);
        if is("code") {
            !self.is_other_code()
        } else if is("error") || is("err") {
            // In `parse error: 17 left over`, the number starts the next clause.
            !self.0.ends_with(':') || next.is_empty()
        } else if is("state") || is("number") || is("no") {
            CODES.has_any(self.name()) || CODES.has(self.word(1))
        } else {
            let end = self.0.trim_end_matches([':', '：']);
            CODES.has(self.word(0))
                || const { Words::new("exited status") }.has(self.subject())
                || CJK_CODES.iter().any(|code| end.ends_with(code))
        }
    }

    fn is_other_code(&self) -> bool {
        OTHER_CODES.has(self.word(1)) || OTHER_CODES.has_any(self.name())
    }

    /// Whether `word` is an HTTP status that has no label.
    fn makes_status(&self, word: &str, after: &str) -> bool {
        let Ok(status @ (200..=206 | 301..=308 | 400..=431 | 499..=530)) = word.parse::<u16>()
        else {
            return false;
        };
        let next = next_word(after);
        let is_counting = next.ends_with('s') && next.len() > 3;
        next.starts_with(char::is_uppercase) && REASONS.has(next)
            || const { Words::new("error response status") }.has(next)
            || !is_counting && (ANSWERS.has(self.subject()) || self.name().starts_with("HTTP/"))
            || status >= 400 && self.0.ends_with(" (") && after.starts_with(')')
    }

    /// Whether the word after `user=` or `id: ` is data.
    pub(super) fn makes_data(&self) -> bool {
        self.0.ends_with('=') && DATA.has(self.word(0))
            || self.0.ends_with(':') && self.word(0) == "id"
    }

    /// `type_name` is that of the error whose text this is.
    pub(super) fn quoted(&self, mark: char, inside: &str, after: &str, type_name: &str) -> Quoted {
        // The name in `Variant("text")`, which may have become the error's type.
        let variant = match self.0.chars().last() {
            Some('(') => self.name(),
            None => type_name,
            Some(_) => "",
        };
        let is_code = mark == '`'
            && (["::", "()", " == "].iter().any(|sign| inside.contains(sign))
                || next_word(after) == "value");
        let is_constant = inside.contains('_')
            && inside.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_');
        let is_labelled = self.labels_name(variant) || NAMES.has(next_word(after));
        if !inside.contains(' ') && (is_labelled || is_constant) {
            let is_plain = inside.chars().all(|c| c.is_alphanumeric() || "_.".contains(c));
            // A name with more digits is one of a series, as the partition `events_2026_01` is.
            let has_few_digits = inside.matches(char::is_numeric).count() <= 2;
            if is_plain && has_few_digits { Quoted::Name } else { Quoted::Sentence }
        } else if is_code
            || self.labels_message(inside)
            || !variant.is_empty() && is_message(variant, inside)
        {
            Quoted::Sentence
        } else {
            Quoted::Data
        }
    }

    fn labels_name(&self, variant: &str) -> bool {
        let label = if self.word(0) == "name" { self.word(1) } else { self.word(0) };
        let is_error_code = label.eq_ignore_ascii_case("code")
            && (self.0.ends_with([':', '=', '(']) || CODES.has(self.word(1)));
        (NAMES.has(label) || NAMES.has_any(variant) || is_error_code) && !self.is_other_code()
            || const { Words::new("column constraint table") }.has_any(self.name())
            // The second half of `"public"."orders"`.
            || self.0.ends_with("\".")
            // MySQL calls a constraint a key: `Duplicate entry 'ada' for key 'users.name'`.
            || self.0.ends_with("entry <*> for key")
            || self.0.ends_with("object name")
    }

    fn labels_message(&self, inside: &str) -> bool {
        let label = self.word(0);
        let is_os_text =
            self.0.rsplit_once("Os { code").is_some_and(|(_, rest)| !rest.contains('}'));
        self.0.ends_with([':', '='])
            && !is_os_text
            && (MESSAGES.has(label)
                || CODES.has(label) && !self.is_other_code()
                || self.0.ends_with("`Err` value:")
                || tells_of_fault(label) && tells_of_fault(inside))
    }
}

/// The word that follows after one space.
fn next_word(after: &str) -> &str {
    let next = after.strip_prefix(' ').unwrap_or_default();
    &next[..skip(next, 0, |byte| byte.is_ascii_alphabetic())]
}

/// Whether the value under this key of a JSON object tells which error it is.
pub(super) fn is_telling_key(key: &str) -> bool {
    let last = words::split(key).last().unwrap_or_default();
    const { Words::new("code error message reason status") }.has(last) && !OTHER_CODES.has_any(key)
        || words::split(key).next() == Some("error") && !DATA.has(last)
}
