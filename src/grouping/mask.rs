//! Replaces what changes from one occurrence of an error to the next with `<*>`.

use super::context::{Before, Quoted, is_telling_key};
use super::lines::{telling_lines, without_os_text};
use super::tokens::{self, COUNTED, UNITS, is_in_word};
use crate::scrub::FILTERED;
use crate::scrub::ansi::without_ansi;
use crate::scrub::syntax::{byte, group_end, quote_end, skip, skip_blank, string};

const MASK: &str = "<*>";
const QUOTES: [(char, char); 8] = [
    ('"', '"'),
    ('\'', '\''),
    ('`', '`'),
    ('“', '”'),
    ('‘', '’'),
    ('«', '»'),
    ('「', '」'),
    ('『', '』'),
];
/// Quotations and lists are read this many levels deep, so no byte is read more often than that.
const MAX_DEPTH: usize = 4;

/// `type_name` is that of the error whose text this is, or empty.
pub(super) fn masked(text: &str, type_name: &str) -> String {
    let plain = without_ansi(text);
    let line = telling_lines(&plain);
    let mut masker = Masker { out: String::with_capacity(line.len()), type_name };
    masker.read(&without_os_text(&line), 0);
    // Data that may be absent varies in that too.
    masker.out.replace(": Some(<*>)", ": None")
}

struct Masker<'a> {
    out: String,
    type_name: &'a str,
}

impl Masker<'_> {
    fn read(&mut self, mut rest: &str, depth: usize) {
        // A mark that is never closed is looked for only once.
        let mut unclosed = Vec::new();
        let mut previous = ' ';
        while let Some(next) = rest.chars().next() {
            let is_joined = previous.is_ascii_alphanumeric();
            let length = if let Some(mask) =
                [MASK, FILTERED].iter().find(|it| rest.starts_with(**it))
            {
                Some(self.mask(mask.len()))
            } else if is_joined && matches!(next, '\'' | ':' | '[') || unclosed.contains(&next) {
                None
            } else if let Some(length) = tokens::address(rest) {
                Some(self.mask(length))
            } else if is_in_word(next) && quote_end(rest, 0).is_none() {
                Some(self.word(rest))
            } else {
                self.enclosed(rest, next, depth).unwrap_or_else(|Unclosed| {
                    unclosed.push(next);
                    None
                })
            };
            let length = length.unwrap_or_else(|| self.keep(&rest[..next.len_utf8()]));
            previous = rest[..length].chars().next_back().unwrap_or(next);
            rest = &rest[length..];
        }
    }

    fn keep(&mut self, text: &str) -> usize {
        self.out.push_str(text);
        text.len()
    }

    /// Masks the next `length` bytes. A run of masks is one, however many ids or parts it has.
    fn mask(&mut self, length: usize) -> usize {
        match self.last_mask(&[" and ", " at ", ", and "]) {
            Some(end) => self.out.truncate(end),
            None => self.out.push_str(MASK),
        }
        length
    }

    /// The end of the last mask, if only separators or one of `links` have come since.
    fn last_mask(&self, links: &[&str]) -> Option<usize> {
        let gap = self.out.bytes().rev().take(3).take_while(|byte| b" ,:-".contains(byte)).count();
        let linked = links.iter().filter_map(|link| self.out.strip_suffix(link));
        let mut ends = linked.chain([&self.out[..self.out.len() - gap]]);
        ends.find(|end| end.ends_with(MASK)).map(str::len)
    }

    /// Reads the word, path or URL that `rest` starts with.
    fn word(&mut self, rest: &str) -> usize {
        let word = tokens::word(rest);
        let after = &rest[word.len()..];
        if !word.contains(char::is_alphanumeric) {
            return self.keep(word);
        }
        if after.starts_with("://") && word.len() > 1 {
            return self.url(rest, word.len() + "://".len());
        }
        if let Some(length) = tokens::path(rest) {
            return self.mask(length);
        }
        let follows_mask = self.out.strip_suffix(' ').is_some_and(|out| out.ends_with(MASK));
        let number = after.trim_start_matches([',', ' ']);
        let is_date = tokens::is_calendar_name(word)
            && (word.len() > "March".len()
                || follows_mask
                || number.starts_with(char::is_numeric)
                || tokens::is_calendar_name(tokens::word(number)));
        let has_port =
            after.strip_prefix(':').is_some_and(|port| port.starts_with(char::is_numeric))
                && (word.contains(['.', '-']) || word == "localhost")
                && !word.ends_with("status");
        // Of `Status(404)`, the name has become the type and the number the whole text.
        let is_whole = self.out.is_empty() && after.is_empty();
        let before = Before::new(if is_whole { self.type_name } else { &self.out });
        if word.contains(char::is_numeric) && before.makes_code(word, after) {
            self.keep(word)
        } else if tokens::varies(word) {
            // Base64 ends in `=`.
            let padding = skip(after, 0, |byte| byte == b'=');
            let is_padding = word.len() >= 8 && !after[padding..].starts_with(is_in_word);
            self.mask(word.len() + if is_padding { padding } else { 0 })
        } else if is_date
            || has_port
            || tokens::is_host(word)
            || before.makes_data()
            || follows_mask && UNITS.has(word)
        {
            self.mask(word.len())
        } else if follows_mask && COUNTED.has(word) {
            self.keep(&word[..word.len() - 1]) + 1
        } else {
            self.keep(word)
        }
    }

    /// Keeps the scheme and the host, which name the service, without the labels that vary.
    fn url(&mut self, rest: &str, start: usize) -> usize {
        let end = skip(rest, start, |byte| byte > b' ' && !b"\"'`)>\\".contains(&byte));
        let end = start + rest[start..end].trim_end_matches([',', ':', ';', '.']).len();
        let authority = rest[start..end].split(['/', '?', '#']).next().unwrap_or_default();
        let host = authority.rsplit('@').next().and_then(|host| host.split([':', '[', '<']).next());
        let labels = host.unwrap_or_default().split('.');
        let kept: Vec<&str> = labels.filter(|label| !label.contains(char::is_numeric)).collect();
        self.out.extend([&rest[..start], &kept.join(".")]);
        end
    }

    /// Reads the quotation, list or JSON object that starts with `open`, if one does.
    fn enclosed(
        &mut self,
        rest: &str,
        open: char,
        depth: usize,
    ) -> Result<Option<usize>, Unclosed> {
        let is_json = || {
            open == '{' && quote_end(rest, skip_blank(rest, 1)).is_some() || rest.starts_with("{}")
        };
        if is_json() {
            let end = group_end(rest, 0).unwrap_or(rest.len());
            self.json(&rest[..end], depth);
            return Ok(Some(end));
        }
        if open == '[' && depth < MAX_DEPTH {
            let end =
                group_end(rest, 0).filter(|&end| byte(rest, end - 1) == b']').ok_or(Unclosed)?;
            self.list(&rest[1..end - 1], depth);
            return Ok(Some(end));
        }
        if open == '(' && self.out.ends_with(")=") {
            // PostgreSQL writes `Key (email)=(ada@example.com)`.
            return Ok(Some(self.mask(group_end(rest, 0).unwrap_or(rest.len()))));
        }
        let Some((mark, inside, end)) = quotation(rest, open)? else { return Ok(None) };
        let quoted = Before::new(&self.out).quoted(
            mark,
            &rest[inside.clone()],
            &rest[end..],
            self.type_name,
        );
        match quoted {
            Quoted::Name => _ = self.keep(&rest[..end]),
            Quoted::Sentence if depth < MAX_DEPTH => {
                self.keep(&rest[..inside.start]);
                self.read(&rest[inside.clone()], depth + 1);
                self.keep(&rest[inside.end..end]);
            }
            _ => _ = self.mask(end),
        }
        Ok(Some(end))
    }

    /// A list of data is one mask, and items that are alike are one item.
    fn list(&mut self, items: &str, depth: usize) {
        let (is_label, start) = (self.out.is_empty(), self.out.len());
        self.out.push('[');
        self.read(items, depth + 1);
        let items = self.out.split_off(start + 1);
        self.out.truncate(start);
        let is_data = |c: char| c.is_lowercase() || "<*>, ()_-".contains(c);
        let is_words = items.split(", ").all(|item| !item.contains(' ')) && !is_label;
        if items == MASK || is_words && items.chars().all(is_data) && !self.out.ends_with("] ") {
            self.mask(0);
            return;
        }
        let first = items.find(['(', '{']).and_then(|open| group_end(&items, open));
        let first = &items[..first.unwrap_or(items.len())];
        let is_repeated = items.split(first).all(|gap| matches!(gap, "" | ", "));
        self.out.extend(["[", if is_repeated { first } else { &items }, "]"]);
    }

    /// A JSON object or a map is data, but for the values that tell which error it reports.
    fn json(&mut self, object: &str, depth: usize) {
        self.mask(0);
        let mut at = 0;
        while at < object.len() && depth < MAX_DEPTH {
            let Some((key, end)) = string(object, at) else {
                at += 1;
                continue;
            };
            at = end;
            if byte(object, end) == b':' && is_telling_key(&object[key.clone()]) {
                let start = skip_blank(object, end + 1);
                let number = || (start..skip(object, start, |byte| byte.is_ascii_digit()), start);
                let (value, end) = string(object, start).unwrap_or_else(number);
                if !value.is_empty() {
                    self.out.extend([" ", &object[key], " "]);
                    self.read(&object[value], depth + 1);
                }
                at = end;
            }
        }
    }
}

/// The mark or bracket is not closed anywhere in the rest of the text.
struct Unclosed;

/// The mark, the inside and the end of the quotation that `rest` starts with.
type Quotation = (char, std::ops::Range<usize>, usize);

fn quotation(rest: &str, open: char) -> Result<Option<Quotation>, Unclosed> {
    if quote_end(rest, 0).is_some_and(|end| byte(rest, end - 1) == b'"') {
        let (inside, end) =
            string(rest, 0).filter(|(inside, end)| inside.end < *end).ok_or(Unclosed)?;
        return Ok(Some(('"', inside, end)));
    }
    let Some(&(_, close)) = QUOTES.iter().find(|(mark, _)| *mark == open) else { return Ok(None) };
    let start = open.len_utf8();
    // A mark inside a word is an apostrophe.
    let is_end =
        |at: &usize| !rest[at + close.len_utf8()..].starts_with(|c: char| c.is_ascii_alphabetic());
    let mut marks = rest[start..].match_indices(close).map(|(at, _)| start + at);
    let end = marks.find(is_end).ok_or(Unclosed)?;
    Ok(Some((open, start..end, end + close.len_utf8())))
}
