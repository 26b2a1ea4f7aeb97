//! Finds the secrets in a URL: its password, and parameters of its query.

use std::ops::Range;

use super::keys::{Keys, Secrecy};
use super::syntax::{byte, skip};
use super::values::is_harmless;
use super::words::{Words, is_letter};

/// In these schemes, a name with no password is an account's. In others it is a key, as in a DSN.
const ACCOUNT_SCHEMES: Words = Words::new("ftp git mysql postgres postgresql sftp ssh");

/// What follows the user name in `scheme://user:password@host`, or all of a lone key.
pub(super) fn password(text: &str, scheme: Range<usize>) -> Option<Range<usize>> {
    let start = text[scheme.end..].starts_with("://").then_some(scheme.end + 3)?;
    let is_in_url = |byte: u8| byte > b' ' && byte != b'"';
    let mut end = skip(text, start, |byte| is_in_url(byte) && !b"/?#".contains(&byte));
    let authority = &text[start..end];
    // Only a web address has an `@` in its path.
    let is_web = text[scheme.clone()].starts_with("http");
    let is_port =
        |port: &str| port.is_empty() || is_web && port.starts_with(|c: char| c.is_ascii_digit());
    if !authority.contains(['@', '[']) && authority.split_once(':').is_some_and(|it| !is_port(it.1))
    {
        // What follows the colon may be a password with a `/` or `#` in it.
        end = skip(text, end, |byte| is_in_url(byte) && !b"@:=".contains(&byte));
        end += usize::from(byte(text, end) == b'@');
    }
    let end = start + text[start..end].rfind('@')?;
    let secret = match text[start..end].find(':') {
        Some(colon) => start + colon + 1..end,
        None if ACCOUNT_SCHEMES.has(&text[scheme]) => return None,
        None => start..end,
    };
    (!secret.is_empty()).then_some(secret)
}

/// The password in `user:password@host:5432` or `user:password@tcp(host)`, which have no scheme.
pub(super) fn bare_password(text: &str, user: Range<usize>) -> Option<Range<usize>> {
    let start = (byte(text, user.end) == b':').then_some(user.end + 1)?;
    let end = skip(text, start, |byte| byte > b' ' && !b"@:/\"".contains(&byte));
    let host = (end > start && byte(text, end) == b'@').then_some(end + 1)?;
    let after_host =
        &text.as_bytes()[skip(text, host, |byte| is_letter(byte) || b".-".contains(&byte))..];
    matches!(after_host, [b'(', ..] | [b':', b'0'..=b'9', ..]).then_some(start..end)
}

/// The value of a secret parameter. The query needs no URL before it, and may itself be encoded
/// as the value of another.
pub(super) fn parameter(text: &str, word: Range<usize>, keys: &Keys) -> Option<Range<usize>> {
    let (before, after) = (&text[..word.start], &text[word.end..]);
    let (start, is_encoded) = match after.as_bytes() {
        [b'=', ..] => (word.end + 1, false),
        [b'%', b'5', b'D' | b'd', b'=', ..] => (word.end + 4, false),
        [b'%', b'3', b'D' | b'd', ..] => (word.end + 3, true),
        _ => return None,
    };
    let is_in_value = |byte: u8| byte > b' ' && !b"&#\"'`<>)}\\".contains(&byte);
    let follows_another = before.ends_with(['?', '&', '#'])
        || before.ends_with("&amp;")
        || before.as_bytes().iter().rev().nth(2) == Some(&b'%');
    let leads_another = || {
        let end = skip(text, start, |byte| is_in_value(byte) && !b"=%".contains(&byte));
        byte(text, end) == b'&' && is_letter(byte(text, end + 1))
    };
    let name = &text[word];
    if !(follows_another || is_encoded || leads_another()) || !keys.is_secret_parameter(name) {
        return None;
    }
    let is_past = |&at: &usize| {
        !is_in_value(byte(text, at)) || is_encoded && text.as_bytes()[at..].starts_with(b"%26")
    };
    let end = (start..text.len()).find(is_past).unwrap_or(text.len());
    let value = text[start..end].trim_end_matches([',', ';', ':', '.']);
    // A short `code` is a status, a country or a currency.
    let is_short_code = name == "code" && value.len() <= 4;
    (!value.is_empty() && !is_short_code && !is_harmless(value, Secrecy::Always))
        .then_some(start..start + value.len())
}
