//! Filter directives, with the syntax of `RUST_LOG` and the results of `EnvFilter`.
//!
//! Unlike `EnvFilter`, a [`Filter`] holds no state about callsites, spans or threads. Routes can
//! share one, and what a span has matched lives with the span, in a [`SpanMatch`].
//!
//! A filter is parsed once, when the router is built. It is then asked on the threads that log,
//! and takes no lock. Start with [`Filter`] below. `parse.rs` turns text into the [`Directive`] of
//! `directive.rs`, and `span_match.rs` compares a span's fields with directives. `rust_log.rs`
//! reads `RUST_LOG` more leniently than the options are read.

mod directive;
mod parse;
mod rust_log;
mod span_match;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use tracing::Metadata;
use tracing::level_filters::LevelFilter;

use self::directive::Directive;
pub(crate) use self::span_match::SpanMatch;
use super::text::{bracketed_entry_len, entries};

/// A parsed list of directives. The default allows nothing.
pub(crate) struct Filter {
    /// These directives need no span around the record. The most specific comes first.
    statics: Vec<Arc<Directive>>,
    /// These directives name a span or its fields.
    for_spans: Vec<Arc<Directive>>,
    max_level: LevelFilter,
    text: String,
}

impl Filter {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let directives: Vec<Directive> =
            entries(text, bracketed_entry_len).map(parse::directive).collect::<Result<_, _>>()?;
        if directives.is_empty() {
            return Err("there is no directive; write a level such as `info`, or `off`".to_owned());
        }
        let text = directives.iter().map(Directive::to_string).collect::<Vec<_>>().join(",");
        let highest_written = directives.iter().map(|directive| directive.level).max();

        // Of two directives that differ only in level, the later counts.
        let by_rank: BTreeMap<_, _> =
            directives.into_iter().map(|d| (d.rank(), Arc::new(d))).collect();
        let select = |wanted: fn(&Directive) -> bool| -> Vec<_> {
            by_rank.values().rev().filter(|directive| wanted(directive)).cloned().collect()
        };
        let statics = select(|d| d.span.is_none() && !d.has_values());
        let for_spans = select(|d| d.span.is_some() || !d.fields.is_empty());

        let max_level = if for_spans.is_empty() {
            statics.iter().map(|directive| directive.level).max()
        } else if for_spans.iter().any(|directive| directive.has_values()) {
            // A value can only be compared once its span exists, whatever the span's level.
            Some(LevelFilter::TRACE)
        } else {
            highest_written
        };
        Ok(Self { statics, for_spans, max_level: max_level.unwrap_or(LevelFilter::OFF), text })
    }

    /// Makes the filter that `RUST_LOG` asks for in place of this one, if it asks for any.
    pub(super) fn replaced_by_rust_log(&self) -> Option<Self> {
        Self::parse(&rust_log::directives(&self.text)?).ok()
    }

    /// Gives the most verbose level that anything may pass at.
    pub(crate) fn max_level(&self) -> LevelFilter {
        self.max_level
    }

    /// Tells whether the record passes without the help of a span around it.
    pub(crate) fn allows(&self, metadata: &Metadata<'_>) -> bool {
        // As in `EnvFilter`, only events are asked for the named fields here.
        let applies = |directive: &&Arc<Directive>| {
            directive.covers(metadata.target())
                && (!metadata.is_event() || directive.finds_fields_in(metadata))
        };
        self.statics.iter().find(applies).is_some_and(|found| found.level >= *metadata.level())
    }

    /// Tells whether the span passes by itself, or because a directive is about it.
    pub(crate) fn allows_span(&self, metadata: &Metadata<'_>) -> bool {
        self.allows(metadata)
            || (self.max_level >= *metadata.level()
                && self.for_spans.iter().any(|directive| directive.is_about(metadata)))
    }

    pub(crate) fn has_span_directives(&self) -> bool {
        !self.for_spans.is_empty()
    }

    /// Makes fresh state for one span of this callsite, if any directive is about it.
    pub(crate) fn match_span(&self, metadata: &Metadata<'_>) -> Option<SpanMatch> {
        SpanMatch::new(self.for_spans.iter().filter(|directive| directive.is_about(metadata)))
    }
}

impl Default for Filter {
    fn default() -> Self {
        let text = LevelFilter::OFF.to_string();
        Self { statics: Vec::new(), for_spans: Vec::new(), max_level: LevelFilter::OFF, text }
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.text, f)
    }
}
