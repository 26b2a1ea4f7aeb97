//! Applies one route's rules to each kind of data.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

use super::ansi::without_ansi;
use super::home::{hide_home_in_frame, hide_home_in_images, without_home};
use super::keys::{Keys, Secrecy};
use super::values::{FILTERED, is_harmless};
use super::{pairs, shapes};
use crate::config::{Patterns, Settings};
use crate::protocol::common::Common;
use crate::protocol::event::Event;
use crate::protocol::exception::Exception;
use crate::protocol::span::Span;
use crate::protocol::value::{Map, Value};

#[derive(Debug)]
pub(crate) struct Scrubber {
    keys: Keys,
    patterns: Patterns,
}

impl Scrubber {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self { keys: Keys::new(settings), patterns: settings.scrub_values.clone() }
    }

    /// Whether a field is secret whatever its value, so that it need not be copied. For a name
    /// such as `tokens`, [`entry`](Self::entry) decides once it has the value.
    pub(crate) fn is_secret(&self, key: &str) -> bool {
        self.keys.secrecy(key) == Some(Secrecy::Always)
    }

    /// Removes colour codes and hides secrets. Text that has neither is not copied.
    pub(crate) fn text(&self, text: &mut String) {
        if let Cow::Owned(plain) = without_ansi(text) {
            *text = plain;
        }
        let mut found = Vec::new();
        pairs::find(text, &self.keys, &mut found);
        shapes::find(text, &mut found);
        if !found.is_empty() {
            *text = filtered(text, found);
        }
        if let Cow::Owned(replaced) = self.patterns.replace_all(text, FILTERED) {
            *text = replaced;
        }
    }

    pub(crate) fn entry(&self, key: &str, value: &mut Value) {
        let is_secret = self.keys.secrecy_of_field(key).is_some_and(|secrecy| match &*value {
            Value::Null | Value::Bool(_) => false,
            Value::Integer(_) | Value::Float(_) => secrecy == Secrecy::Always,
            Value::String(text) => !is_harmless(text, secrecy),
            _ => true,
        });
        if is_secret { *value = FILTERED.into() } else { self.value(value) }
    }

    pub(crate) fn value(&self, value: &mut Value) {
        match value {
            Value::String(text) => self.text(text),
            Value::Array(items) => items.iter_mut().for_each(|item| self.item(item)),
            Value::Object(map) => self.map(map),
            Value::Integer(number)
                if shapes::is_card_number(*number)
                    || !self.patterns.is_empty() && self.patterns.matches(&number.to_string()) =>
            {
                *value = FILTERED.into();
            }
            _ => {}
        }
    }

    /// In a list, `[name, value]` is how serde writes a pair, such as a header.
    fn item(&self, item: &mut Value) {
        if let Value::Array(pair) = item
            && let [Value::String(name), value] = &mut pair[..]
        {
            self.entry(name, value);
            self.text(name);
        } else {
            self.value(item);
        }
    }

    pub(crate) fn map(&self, map: &mut Map) {
        map.iter_mut().for_each(|(key, value)| self.entry(key, value));
    }

    fn tags(&self, tags: &mut BTreeMap<String, String>) {
        for (key, value) in tags {
            match self.keys.secrecy(key) {
                Some(secrecy) if !is_harmless(value, secrecy) => FILTERED.clone_into(value),
                _ => self.text(value),
            }
        }
    }

    /// The user is left alone: it is only ever set on purpose.
    pub(crate) fn common(&self, common: &mut Common) {
        self.tags(&mut common.tags);
        self.map(&mut common.contexts);
        self.map(&mut common.request);
    }

    pub(crate) fn span(&self, span: &mut Span) {
        self.text(&mut span.name);
        self.map(&mut span.data);
        self.tags(&mut span.tags);
    }

    pub(crate) fn event(&self, event: &mut Event) {
        self.common(&mut event.common);
        self.map(&mut event.extra);
        let texts =
            event.message.iter_mut().chain(&mut event.transaction).chain(&mut event.fingerprint);
        texts.for_each(|text| self.text(text));
        event.exceptions.iter_mut().for_each(|exception| self.exception(exception));
        for crumb in &mut event.breadcrumbs {
            self.text(&mut crumb.message);
            self.map(&mut crumb.data);
        }
        // A flag's name tells of a feature, such as `new_auth`, and not of a secret.
        event.flags.iter_mut().for_each(|(_, value)| self.value(value));

        hide_home_in_images(&mut event.images);
        let frames = event.stack.iter_mut().chain(&mut event.cause_stack);
        frames.for_each(|entry| hide_home_in_frame(&mut entry.frame));
        if let Some(Value::Object(callsite)) = event.common.contexts.get_mut("callsite")
            && let Some(file) = callsite.get_mut("file")
            && let Some(path) = file.as_str().and_then(without_home)
        {
            *file = path.into();
        }
    }

    /// The name in `BadToken("…")` has become the type, and still tells what the string is.
    fn exception(&self, Exception { type_name, message }: &mut Exception) {
        if message.starts_with('"') {
            let (whole, mut found) = (format!("{type_name}({message}"), Vec::new());
            pairs::find(&whole, &self.keys, &mut found);
            found.retain(|secret| secret.start > type_name.len());
            *message = filtered(&whole, found).split_off(type_name.len() + 1);
        }
        self.text(message);
    }
}

impl Scrubber {
    /// Whether the value of a request's header is to be hidden.
    pub(crate) fn is_secret_header(&self, name: &str) -> bool {
        self.keys.is_secret_in_request(name)
    }

    /// A request's query, given without its `?`, with the secrets hidden.
    pub(crate) fn query(&self, query: &str) -> String {
        use crate::protocol::propagation::percent_decode;

        let pair = |pair: &str| match pair.split_once('=') {
            Some((name, _)) if self.is_secret_header(&percent_decode(name)) => {
                format!("{name}={FILTERED}")
            }
            _ => pair.to_owned(),
        };
        let mut query = query.split('&').map(pair).collect::<Vec<_>>().join("&");
        self.text(&mut query);
        query
    }
}

/// `text` with each of the ranges replaced. Those that overlap are replaced as one.
fn filtered(text: &str, mut secrets: Vec<Range<usize>>) -> String {
    secrets.sort_by_key(|secret| secret.start);
    let (mut out, mut done) = (String::with_capacity(text.len()), 0);
    for secret in secrets {
        if secret.start >= done {
            out.extend([&text[done..secret.start], FILTERED]);
        }
        done = done.max(secret.end);
    }
    out + &text[done..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_held_to_the_strict_words_and_the_routes_own_keys() {
        let settings =
            Settings { scrub_keys: Some(vec!["iban".to_owned()]), ..Settings::default() };
        let scrubber = Scrubber::new(&settings);
        for name in ["X-Api-Key", "x-hub-signature-256", "x-forwarded-for", "cookie", "x-iban"] {
            assert!(scrubber.is_secret_header(name), "{name}");
        }
        assert!(!scrubber.is_secret_header("accept"));
        assert_eq!(
            scrubber.query("page=2&my%5Ftoken=a&code=b&iban=c&flag"),
            "page=2&my%5Ftoken=[Filtered]&code=[Filtered]&iban=[Filtered]&flag"
        );
    }
}
