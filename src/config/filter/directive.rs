//! One directive, and which records it applies to.

use std::fmt;

use regex::Regex;
use tracing::Metadata;
use tracing::level_filters::LevelFilter;

use crate::config::patterns::compile;
use crate::config::text::fold_hyphen;

/// The parts of `target[span{field=value}]=level`. An absent target is empty.
#[derive(Debug)]
pub(super) struct Directive {
    pub(super) target: String,
    pub(super) span: Option<String>,
    pub(super) fields: Vec<FieldPattern>,
    pub(super) level: LevelFilter,
}

#[derive(Debug)]
pub(super) struct FieldPattern {
    pub(super) name: String,
    /// The value is kept both as it was written and as it was parsed.
    pub(super) value: Option<(String, ValuePattern)>,
}

/// The value in `{field=value}`.
#[derive(Debug)]
pub(super) enum ValuePattern {
    Bool(bool),
    Integer(i128),
    Float(f64),
    Text(Regex),
}

impl ValuePattern {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        (text.parse().map(Self::Bool))
            .or_else(|_| text.parse::<u64>().map(|number| Self::Integer(number.into())))
            .or_else(|_| text.parse::<i64>().map(|number| Self::Integer(number.into())))
            .or_else(|_| text.parse().map(Self::Float))
            .or_else(|_| compile(text).map(Self::Text))
    }

    /// Gives the same text for two spellings of one value, such as `1.5` and `1.50`.
    pub(super) fn identity(&self) -> String {
        match self {
            Self::Text(regex) => format!("/{regex}"),
            other => format!("{other:?}"),
        }
    }
}

impl Directive {
    /// Orders directives from the least specific to the most, and ignores their levels.
    pub(super) fn rank(&self) -> impl Ord + use<> {
        let fields: Vec<_> = (self.fields.iter())
            .map(|field| {
                (field.name.clone(), field.value.as_ref().map(|(_, value)| value.identity()))
            })
            .collect();
        (self.target.len(), fields.len(), self.target.clone(), fields, self.span.clone())
    }

    pub(super) fn has_values(&self) -> bool {
        self.fields.iter().any(|field| field.value.is_some())
    }

    /// Any prefix of the target matches, whereas the route table matches whole modules.
    pub(super) fn covers(&self, target: &str) -> bool {
        target.len() >= self.target.len()
            && self
                .target
                .bytes()
                .zip(target.bytes())
                .all(|(ours, theirs)| ours == fold_hyphen(theirs))
    }

    pub(super) fn finds_fields_in(&self, metadata: &Metadata<'_>) -> bool {
        self.fields.iter().all(|field| metadata.fields().field(&field.name).is_some())
    }

    pub(super) fn is_about(&self, span: &Metadata<'_>) -> bool {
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
