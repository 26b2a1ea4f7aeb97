//! Gives meaning to the keys of a file or a serde section.

use std::fmt::{self, Display};

use crate::config::error::ConfigError;
use crate::config::options::{self, Options, Value};
use crate::config::raw::{FALLBACK, RawConfig};
use crate::config::route::Route;
use crate::config::text::{hide_secrets, nearest, quoted};

const TOP_LEVEL_KEYS: [&str; 4] = ["routes", FALLBACK, "inherit", "off"];

/// A parsed document, whatever its format.
#[derive(Clone)]
pub(super) enum Node {
    /// A null option counts as not given. A null destination is empty, so its route sends nothing.
    Null,
    /// Numbers and booleans are kept as text too.
    Text(String),
    List(Vec<Node>),
    Table(Vec<Entry>),
}

#[derive(Clone)]
pub(super) struct Entry {
    pub(super) key: String,
    pub(super) value: Node,
    /// This names the file and line, for errors.
    pub(super) origin: Option<String>,
}

impl Entry {
    fn error(&self, cause: impl Display) -> ConfigError {
        ConfigError::new(format_args!("{}: {cause}", quoted(&self.key))).at(self.origin.as_deref())
    }
}

/// Reads a document, passing every text value through `expand`.
pub(super) struct Reader {
    pub(super) expand: fn(text: &str, drops_comments: bool) -> Result<String, String>,
}

impl Reader {
    pub(super) fn read(&self, entries: &[Entry]) -> Result<RawConfig, ConfigError> {
        let mut raw = RawConfig::default();
        for entry in entries {
            let origin = entry.origin.as_deref();
            match (entry.key.as_str(), &entry.value) {
                ("routes" | FALLBACK, Node::Null) => {}
                ("routes", Node::Table(routes)) => {
                    for route in routes {
                        raw.add(Some(&route.key), self.route(route)?, route.origin.as_deref())?;
                    }
                }
                ("routes", _) => {
                    return Err(entry.error("takes a table for each route; write `[routes.NAME]`"));
                }
                (FALLBACK, _) => raw.add(None, self.route(entry)?, origin)?,
                ("inherit" | "off", _) => {
                    let targets = self.value(entry, "targets")?.list();
                    for target in targets.map_err(|cause| entry.error(cause))? {
                        raw.add(Some(&target), Route::to(&entry.key, origin), origin)?;
                    }
                }
                _ => self.option(entry, &mut raw.shared, &TOP_LEVEL_KEYS)?,
            }
        }
        Ok(raw)
    }

    /// Reads a route, which is a table of options or the destination alone.
    fn route(&self, entry: &Entry) -> Result<Route, ConfigError> {
        let mut route = Route::unset();
        let read = match &entry.value {
            Node::Table(options) => options.iter().try_for_each(|option| {
                if TOP_LEVEL_KEYS.contains(&option.key.as_str()) {
                    return Err(option
                        .error("this belongs at the top level; move it before the first table"));
                }
                self.option(option, &mut route.options, &[])
            }),
            _ => self
                .value(entry, "dsn")
                .map(|dsn| route.options.set("dsn", dsn, entry.origin.as_deref())),
        };
        read.map(|()| route).map_err(|error| error.in_route(&entry.key))
    }

    fn option(
        &self,
        entry: &Entry,
        options: &mut Options,
        other_keys: &[&'static str],
    ) -> Result<(), ConfigError> {
        let Some(name) = options::names().find(|name| *name == entry.key) else {
            let known = options::names().chain(other_keys.iter().copied());
            let (nearest, _) = nearest(&entry.key, known).unwrap_or_default();
            return Err(
                entry.error(format_args!("there is no such key; the nearest is `{nearest}`"))
            );
        };
        if name == "dsn" || !matches!(entry.value, Node::Null) {
            options.set(name, self.value(entry, name)?, entry.origin.as_deref());
        }
        Ok(())
    }

    fn value(&self, entry: &Entry, option: &str) -> Result<Value, ConfigError> {
        let text = |node| self.text(node, options::allows_comment(option));
        let value = match &entry.value {
            node @ (Node::Null | Node::Text(_)) => text(node).map(Value::Text),
            Node::List(list) => list.iter().map(text).collect::<Result<_, _>>().map(Value::List),
            Node::Table(entries) => self.pairs("", entries).map(Value::Pairs),
        };
        value.map_err(|cause| entry.error(cause))
    }

    fn text(&self, node: &Node, drops_comments: bool) -> Result<String, String> {
        match node {
            Node::Null => Ok(String::new()),
            Node::Text(text) => (self.expand)(text, drops_comments),
            _ => Err("a list or a table is nested here; write plain values".to_owned()),
        }
    }

    /// TOML reads the tag `app.tier` as a table in a table, so the dots are put back.
    fn pairs(&self, prefix: &str, entries: &[Entry]) -> Result<Vec<(String, String)>, String> {
        let mut pairs = Vec::new();
        for Entry { key, value, .. } in entries {
            match value {
                Node::Table(inner) => pairs.extend(self.pairs(&format!("{prefix}{key}."), inner)?),
                _ => pairs.push((format!("{prefix}{key}"), self.text(value, false)?)),
            }
        }
        Ok(pairs)
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Text(text) => fmt::Debug::fmt(&hide_secrets(text), f),
            Self::List(list) => f.debug_list().entries(list).finish(),
            Self::Table(entries) => f.debug_list().entries(entries).finish(),
        }
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {:?}", hide_secrets(&self.key), self.value)
    }
}
