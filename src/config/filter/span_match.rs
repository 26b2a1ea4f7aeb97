//! Follows which directives one span has satisfied, as its fields are recorded.

use std::fmt::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use once_cell::unsync::Lazy;
use regex::Regex;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::span::Record;

use super::directive::{Directive, ValuePattern};

/// A value whose `Debug` text is longer matches no directive.
const MAX_DEBUG_BYTES: usize = 64 * 1024;

/// The directives that are about one span.
#[derive(Debug)]
pub(crate) struct SpanMatch(Vec<DirectiveMatch>);

#[derive(Debug)]
struct DirectiveMatch {
    directive: Arc<Directive>,
    /// There is one flag for each of the directive's fields. A match is never taken back.
    matched: Box<[AtomicBool]>,
}

impl SpanMatch {
    pub(super) fn new<'a>(directives: impl Iterator<Item = &'a Arc<Directive>>) -> Option<Self> {
        let start = |directive: &Arc<Directive>| DirectiveMatch {
            directive: Arc::clone(directive),
            matched: directive.fields.iter().map(|field| field.value.is_none().into()).collect(),
        };
        Some(Self(directives.map(start).collect())).filter(|found| !found.0.is_empty())
    }

    /// Compares newly recorded values. This may run their `Debug` impls.
    pub(crate) fn record(&self, values: &Record<'_>) {
        values.record(&mut MatchVisitor(self));
    }

    /// Gives the most verbose level that the span lets through for the records inside it.
    pub(crate) fn level(&self) -> LevelFilter {
        (self.0.iter())
            .filter(|found| found.matched.iter().all(|flag| flag.load(Ordering::Relaxed)))
            .fold(LevelFilter::OFF, |level, found| level.max(found.directive.level))
    }
}

struct MatchVisitor<'a>(&'a SpanMatch);

impl MatchVisitor<'_> {
    fn compare(&self, field: &Field, matches: impl Fn(&ValuePattern) -> bool) {
        for DirectiveMatch { directive, matched } in &self.0.0 {
            for (wanted, flag) in directive.fields.iter().zip(matched) {
                if wanted.name == field.name()
                    && wanted.value.as_ref().is_some_and(|(_, pattern)| matches(pattern))
                {
                    flag.store(true, Ordering::Relaxed);
                }
            }
        }
    }

    fn compare_integer(&self, field: &Field, value: i128) {
        self.compare(field, |pattern| matches!(pattern, ValuePattern::Integer(n) if *n == value));
    }
}

impl Visit for MatchVisitor<'_> {
    fn record_bool(&mut self, field: &Field, value: bool) {
        self.compare(field, |pattern| matches!(pattern, ValuePattern::Bool(b) if *b == value));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.compare_integer(field, value.into());
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.compare_integer(field, value.into());
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        let is_same = |x: f64| (x - value).abs() < f64::EPSILON || (x.is_nan() && value.is_nan());
        self.compare(field, |pattern| matches!(pattern, ValuePattern::Float(x) if is_same(*x)));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.compare(field, |pattern| matches!(pattern, ValuePattern::Text(r) if ends(r, value)));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let text = Lazy::new(|| {
            let mut text = BoundedText(String::new());
            write!(text, "{value:?}").ok().map(|()| text.0)
        });
        self.compare(field, |pattern| match pattern {
            ValuePattern::Text(regex) => text.as_ref().is_some_and(|text| ends(regex, text)),
            _ => false,
        });
    }
}

/// As in `EnvFilter`, the first match may start anywhere, but must reach the end.
fn ends(regex: &Regex, text: &str) -> bool {
    regex.find(text).is_some_and(|found| found.end() == text.len())
}

struct BoundedText(String);

impl Write for BoundedText {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if self.0.len() + text.len() > MAX_DEBUG_BYTES {
            return Err(fmt::Error);
        }
        self.0.write_str(text)
    }
}
