//! The part that errors, transactions and feedback have in common.

use std::collections::BTreeMap;

use super::ids::EventId;
use super::json::Object;
use super::limits::{MAX_NAME, cut_copy, fit_map, fit_size, fit_tags};
use super::sdk::{SDK_NAME, SDK_VERSION};
use super::user::User;
use super::value::{Map, Value};

#[derive(Clone, Debug)]
pub(crate) struct Common {
    pub(crate) id: EventId,
    pub(crate) release: Option<String>,
    pub(crate) environment: String,
    pub(crate) dist: Option<String>,
    pub(crate) server_name: Option<String>,
    pub(crate) tags: BTreeMap<String, String>,
    pub(crate) user: User,
    pub(crate) contexts: Map,
    pub(crate) request: Map,
}

/// The accessors of a type that holds a [`Common`] in its field `common`.
macro_rules! common_accessors {
    () => {
        accessors! {
            /// The name of the machine.
            optional server_name, set_server_name: String = common.server_name;
            /// The searchable tags.
            borrow tags, tags_mut: BTreeMap<String, String> = common.tags;
            /// Whom it happened to.
            borrow user, user_mut: User = common.user;
            /// Named groups of values, such as `os` and those from `set_context`.
            borrow contexts, contexts_mut: BTreeMap<String, Value> = common.contexts;
            /// The HTTP request being served: `method`, `url`, `query_string` and `headers`.
            borrow request, request_mut: BTreeMap<String, Value> = common.request;
        }

        /// The release that it is reported under.
        pub fn release(&self) -> Option<&str> {
            self.common.release.as_deref()
        }

        /// The environment that it is reported under.
        pub fn environment(&self) -> &str {
            &self.common.environment
        }
    };
}
pub(super) use common_accessors;

/// Contexts that we write ourselves.
const OWN_CONTEXTS: &[&str] = &["", "trace", "flags", "profile", "feedback"];

/// Sentry keeps about 8 KiB of each context.
pub(crate) const MAX_CONTEXT: usize = 7800;

impl Common {
    pub(crate) fn fit(&mut self, depth: usize) {
        fit_tags(&mut self.tags);
        if let Some(name) = &mut self.server_name {
            super::limits::cut_line(name, MAX_NAME);
        }
        let contexts = std::mem::take(&mut self.contexts).into_iter();
        self.contexts = contexts.map(|(name, value)| fit_context(&name, value, depth)).collect();
        for (key, value) in &mut self.request {
            let bytes = match key.as_str() {
                "url" => 256,
                "query_string" => 500,
                _ => 6000,
            };
            fit_size(value, bytes);
        }
    }

    /// `own_contexts` adds those named in [`OWN_CONTEXTS`].
    pub(crate) fn write(&self, event: &mut Object<'_>, own_contexts: impl FnOnce(&mut Object<'_>)) {
        event.field("event_id", self.id);
        // Sentry has no event platform `rust`; `native` gets symbolication and native grouping.
        event.field("platform", "native");
        event.optional("release", self.release.as_ref());
        event.field("environment", &self.environment);
        event.optional("dist", self.dist.as_ref());
        event.optional("server_name", self.server_name.as_ref().filter(|name| !name.is_empty()));
        event.optional("tags", Some(&self.tags).filter(|tags| !tags.is_empty()));
        event.optional("user", Some(&self.user).filter(|user| !user.is_empty()));
        event.optional("request", Some(&self.request).filter(|request| !request.is_empty()));
        event.object("contexts", |contexts| {
            own_contexts(contexts);
            self.contexts.iter().for_each(|(name, context)| contexts.entry(name, context));
        });
        event.object("sdk", |sdk| {
            sdk.field("name", SDK_NAME);
            sdk.field("version", SDK_VERSION);
        });
    }
}

/// A context must be an object, and its key `type` would pick a schema.
fn fit_context(name: &str, value: Value, depth: usize) -> (String, Value) {
    let mut map = match value {
        Value::Object(map) => map,
        other => Map::from([("value".to_owned(), other)]),
    };
    if let Some(kind) = map.remove("type") {
        map.insert("type_".to_owned(), kind);
    }
    fit_map(&mut map, depth.min(6), MAX_CONTEXT - name.len().min(4 * 64));
    let suffix = if OWN_CONTEXTS.contains(&name) { "_" } else { "" };
    (cut_copy(name, 64) + suffix, Value::Object(map))
}
