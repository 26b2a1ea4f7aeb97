//! Finds the secrets in a command line, as a shell or `Command`'s `Debug` output writes it.

use std::ops::Range;

use super::keys::Keys;
use super::syntax::{byte, quote_end, skip};
use super::values::{self, Name, bare_end, quoted};
use super::words::{Words, tells_of_fault};

/// Programs, and the short option that takes their password.
const SHORT_OPTIONS: [(Words, &str); 2] = [
    (Words::new("login mariadb mongo mongodump mongosh mysql mysqladmin mysqldump sshpass"), "-p"),
    (Words::new("redis-cli"), "-a"),
];
/// Options that take `user:password`.
const ACCOUNT_OPTIONS: Words = Words::new("-u --user --proxy-user");
/// These follow an option's name in a sentence about it.
const ABOUT_OPTION: Words = Words::new("and argument flag for option or requires to with");

/// Remembers the words that came before an option.
#[derive(Default)]
pub(super) struct Commands {
    /// The text before this was searched for a program's name.
    searched: usize,
    short_option: Option<&'static str>,
}

impl Commands {
    /// The secret that `word` takes, if it is an option.
    pub(super) fn argument(
        &mut self,
        text: &str,
        word: Range<usize>,
        keys: &Keys,
    ) -> Option<Range<usize>> {
        let option = Some(&text[word.clone()]).filter(|option| option.starts_with('-'))?;
        for earlier in text[self.searched..word.start].split([' ', '"', '`', '/', '\\']) {
            let known = SHORT_OPTIONS.iter().find(|(programs, _)| programs.has(earlier));
            self.short_option = known.map(|(_, option)| *option).or(self.short_option);
        }
        self.searched = word.end;
        if self.short_option.is_some_and(|short| option.starts_with(short)) {
            self.short_option = None;
            let start =
                if option.len() > 2 { word.start + 2 } else { next_argument(text, word.end)? };
            return quoted(text, start)
                .or(Some(start..bare_end(text, start)))
                .filter(|it| !it.is_empty());
        }
        let at = next_argument(text, word.end)?;
        let plain = &text[at..skip(text, at, |byte| byte > b' ')];
        if ACCOUNT_OPTIONS.has(option) {
            let start = at + plain.find(':')? + 1;
            return Some(start..bare_end(text, start)).filter(|secret| !secret.is_empty());
        }
        let name = Name { text: option, secrecy: keys.secrecy(option)?, before: "" };
        let is_prose = plain.bytes().all(|byte| byte.is_ascii_lowercase())
            && (ABOUT_OPTION.has(plain) || tells_of_fault(plain));
        (!is_prose).then(|| values::assigned(text, at, &name))?
    }
}

/// Where the argument after the one that ends at `end` starts, unless that is an option too.
fn next_argument(text: &str, end: usize) -> Option<usize> {
    let closed = quote_end(text, end);
    let gap = closed.map_or(end, |end| end + usize::from(byte(text, end) == b','));
    let at = skip(text, gap, |byte| byte.is_ascii_whitespace());
    let inside = quote_end(text, at);
    let is_argument =
        (at > end + usize::from(closed.is_some())) && inside.is_some() >= closed.is_some();
    (is_argument && !matches!(byte(text, inside.unwrap_or(at)), b'-' | b'<' | 0)).then_some(at)
}
