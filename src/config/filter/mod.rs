//! Filter directives, with the syntax of `RUST_LOG` and the results of `EnvFilter`.
//!
//! Unlike `EnvFilter`, a [`Filter`] holds no state about callsites, spans or threads. Routes can
//! share one, and what a span has matched lives with the span, in a [`SpanMatch`].

mod parse;
mod span_match;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use tracing::Metadata;
use tracing::level_filters::LevelFilter;

pub(crate) use self::span_match::SpanMatch;
use self::span_match::ValuePattern;
use super::text::{bracketed_entry_len, entries, fold_hyphen};

/// A parsed list of directives. The default allows nothing.
pub(crate) struct Filter {
    /// Those that need no span around the record, the most specific first.
    statics: Vec<Arc<Directive>>,
    /// Those that name a span or its fields.
    for_spans: Vec<Arc<Directive>>,
    max_level: LevelFilter,
    text: String,
}

/// `target[span{field=value}]=level`. An absent target is empty.
#[derive(Debug)]
struct Directive {
    target: String,
    span: Option<String>,
    fields: Vec<FieldPattern>,
    level: LevelFilter,
}

#[derive(Debug)]
struct FieldPattern {
    name: String,
    /// As written, and as parsed.
    value: Option<(String, ValuePattern)>,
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

    /// The most verbose level that anything may pass at.
    pub(crate) fn max_level(&self) -> LevelFilter {
        self.max_level
    }

    /// Whether the record passes without the help of a span around it.
    pub(crate) fn allows(&self, metadata: &Metadata<'_>) -> bool {
        // As in `EnvFilter`, only events are asked for the named fields here.
        let applies = |directive: &&Arc<Directive>| {
            directive.covers(metadata.target())
                && (!metadata.is_event() || directive.finds_fields_in(metadata))
        };
        self.statics.iter().find(applies).is_some_and(|found| found.level >= *metadata.level())
    }

    /// Whether the span passes by itself, or because a directive is about it.
    pub(crate) fn allows_span(&self, metadata: &Metadata<'_>) -> bool {
        self.allows(metadata)
            || (self.max_level >= *metadata.level()
                && self.for_spans.iter().any(|directive| directive.is_about(metadata)))
    }

    pub(crate) fn has_span_directives(&self) -> bool {
        !self.for_spans.is_empty()
    }

    /// Fresh state for one span of this callsite, if any directive is about it.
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

impl Directive {
    /// Orders directives from the least specific to the most, and ignores their levels.
    fn rank(&self) -> impl Ord + use<> {
        let fields: Vec<_> = (self.fields.iter())
            .map(|field| {
                (field.name.clone(), field.value.as_ref().map(|(_, value)| value.identity()))
            })
            .collect();
        (self.target.len(), fields.len(), self.target.clone(), fields, self.span.clone())
    }

    fn has_values(&self) -> bool {
        self.fields.iter().any(|field| field.value.is_some())
    }

    /// A plain prefix match, unlike the route table's.
    fn covers(&self, target: &str) -> bool {
        target.len() >= self.target.len()
            && self
                .target
                .bytes()
                .zip(target.bytes())
                .all(|(ours, theirs)| ours == fold_hyphen(theirs))
    }

    fn finds_fields_in(&self, metadata: &Metadata<'_>) -> bool {
        self.fields.iter().all(|field| metadata.fields().field(&field.name).is_some())
    }

    fn is_about(&self, span: &Metadata<'_>) -> bool {
        self.covers(span.target())
            && self.span.as_ref().is_none_or(|name| name == span.name())
            && self.finds_fields_in(span)
    }
}

impl fmt::Display for Directive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fields: Vec<String> = (self.fields.iter())
            .map(|FieldPattern { name, value }| match value {
                Some((text, _)) => format!("{name}={text}"),
                None => name.clone(),
            })
            .collect();
        let Self { target, level, .. } = self;
        let span = self.span.as_deref().unwrap_or_default();
        match (target.is_empty(), span.is_empty(), fields.is_empty()) {
            (true, true, true) => write!(f, "{level}"),
            (false, true, true) => write!(f, "{target}={level}"),
            (_, false, true) => write!(f, "{target}[{span}]={level}"),
            (_, _, false) => write!(f, "{target}[{span}{{{}}}]={level}", fields.join(",")),
        }
    }
}
