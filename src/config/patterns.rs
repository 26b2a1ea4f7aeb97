//! Lists of "text or regex": a substring, or `regex:` followed by a regular expression.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use regex::Regex;

use super::text::quoted;

pub(super) const REGEX_PREFIX: &str = "regex:";

/// Compiled patterns. A clone shares them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Patterns(Vec<Arc<Pattern>>);

#[derive(Debug)]
enum Pattern {
    Text(String),
    Regex(Regex),
}

impl Patterns {
    pub(super) fn add(&mut self, pattern: &str) -> Result<(), String> {
        self.0.push(Arc::new(match pattern.strip_prefix(REGEX_PREFIX).map(str::trim_start) {
            Some("") => return Err("`regex:` has nothing after it; add an expression".to_owned()),
            Some(expression) => Pattern::Regex(compile(expression)?),
            None => Pattern::Text(pattern.to_owned()),
        }));
        Ok(())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn matches(&self, text: &str) -> bool {
        self.0.iter().any(|pattern| match &**pattern {
            Pattern::Text(part) => text.contains(part),
            Pattern::Regex(regex) => regex.is_match(text),
        })
    }

    /// Replaces every match. All patterns see the original text, so that one replacement cannot
    /// hide part of a secret from the next pattern; matches that overlap are replaced as one.
    pub(crate) fn replace_all<'a>(&self, text: &'a str, with: &str) -> Cow<'a, str> {
        let mut found: Vec<Range<usize>> = Vec::new();
        for pattern in &self.0 {
            match &**pattern {
                Pattern::Text(part) => {
                    found.extend(text.match_indices(part).map(|(at, _)| at..at + part.len()));
                }
                Pattern::Regex(regex) => {
                    found
                        .extend(regex.find_iter(text).map(|m| m.range()).filter(|m| !m.is_empty()));
                }
            }
        }
        if found.is_empty() {
            return Cow::Borrowed(text);
        }
        found.sort_unstable_by_key(|range| range.start);
        let (mut replaced, mut done) = (String::new(), 0);
        for range in found {
            if range.start >= done {
                replaced.extend([&text[done..range.start], with]);
            }
            done = done.max(range.end);
        }
        Cow::Owned(replaced + &text[done..])
    }
}

pub(super) fn compile(expression: &str) -> Result<Regex, String> {
    Regex::new(expression).map_err(|error| {
        // The lines before the last repeat the expression, which may hold a secret.
        let error = error.to_string();
        let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
        format!(
            "{} is not a valid regular expression ({cause}); put `\\` before a sign that stands for itself",
            quoted(expression)
        )
    })
}
