//! What is known about a request besides its breadcrumbs.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::fields::Fields;
use super::heap;
use super::http_request::HttpRequest;
use super::role::{Role, Roles};
use crate::protocol::limits::{MAX_NAME, cut_copy, fit_map};
use crate::protocol::{Map, User, Value};
use crate::sys::diagnostics::WarnOnce;

const MAX_TAGS: usize = 200;
const MAX_CONTEXTS: usize = 24;
const MAX_FLAGS: usize = 100;

#[derive(Clone, Debug, Default)]
pub(crate) struct Scope {
    pub(crate) tags: BTreeMap<String, String>,
    pub(crate) user: User,
    pub(crate) contexts: Map,
    /// Least recently evaluated first.
    pub(crate) flags: Vec<(String, Value)>,
    /// The HTTP request being served.
    pub(crate) request: Option<HttpRequest>,
}

impl Scope {
    pub(crate) fn set_tag(&mut self, key: &str, value: &str) {
        let (key, value) = (cut_copy(key, MAX_NAME), cut_copy(value, MAX_NAME));
        insert_bounded(&mut self.tags, key, value, MAX_TAGS, "tags");
    }

    /// Takes a value from [`fitted`].
    pub(crate) fn set_context(&mut self, name: &str, value: Value) {
        insert_bounded(
            &mut self.contexts,
            cut_copy(name, MAX_NAME),
            value,
            MAX_CONTEXTS,
            "contexts",
        );
    }

    /// Takes a value from [`fitted_flag`].
    pub(crate) fn set_flag(&mut self, name: &str, value: Value) {
        let name = cut_copy(name, MAX_NAME);
        self.flags.retain(|(earlier, _)| *earlier != name);
        self.flags.drain(..(self.flags.len() + 1).saturating_sub(MAX_FLAGS));
        self.flags.push((name, value));
    }

    /// Applies the `user.*` and `flags.*` fields, as far as `roles` has them.
    pub(crate) fn apply(&mut self, fields: &Fields, roles: Roles) {
        for field in fields.iter().filter(|field| roles.has(field.role)) {
            match (field.role, User::part(field.key())) {
                (Role::User, Some(part)) => self.user.set(part, field.to_text()),
                (Role::Flag, _) => self.set_flag(field.key(), fitted_flag(field.value())),
                _ => {}
            }
        }
    }

    /// The bytes that it holds.
    pub(crate) fn size(&self) -> usize {
        let flags =
            self.flags.iter().map(|(name, value)| heap::of_text(name) + heap::of_value(value));
        size_of::<Self>()
            + heap::of_map(&self.tags, heap::of_text)
            + heap::of_map(&self.contexts, heap::of_value)
            + self.user.parts.iter().flatten().map(heap::of_text).sum::<usize>()
            + self.flags.capacity() * size_of::<(String, Value)>()
            + flags.sum::<usize>()
            + self.request.as_ref().map_or(0, |request| request.size())
    }
}

fn insert_bounded<T>(map: &mut BTreeMap<String, T>, key: String, value: T, max: usize, what: &str) {
    static FULL: WarnOnce = WarnOnce::new();
    if map.len() < max || map.contains_key(&key) {
        map.insert(key, value);
    } else {
        FULL.warn(format_args!("a request holds {max} {what} already; further ones are left out"));
    }
}

/// Cuts a value to `depth` levels of its own and about `bytes`.
pub(crate) fn fitted(value: Value, depth: usize, bytes: usize) -> Value {
    let mut holder = Map::from([(String::new(), value)]);
    fit_map(&mut holder, depth + 1, bytes);
    // A copy, as what was cut keeps the capacity that it had.
    holder.get("").cloned().unwrap_or_default()
}

/// All flags share one context, in which each already lies three levels deep.
pub(crate) fn fitted_flag(value: Value) -> Value {
    fitted(value, 2, 1000)
}

/// What the router has said about the whole process.
pub(crate) type RouterScope = Option<Arc<Scope>>;
