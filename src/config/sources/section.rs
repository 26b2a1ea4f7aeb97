//! The configuration as a section of an application's own, in any format that serde reads.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use super::document::{Entry, Node, Reader};
use super::expand::expand;
use crate::config::error::ConfigError;
use crate::config::raw::RawConfig;

/// Routes and options read with serde, for [`Builder::config`](crate::Builder::config).
///
/// It has the keys of the configuration file, and needs a format that describes itself, such as
/// TOML, JSON or YAML. An unknown key fails at once. Values are checked, and `${VAR}` is replaced,
/// when the router is built.
///
/// ```
/// use tracing_sentry_router::{Config, Router};
///
/// #[derive(serde::Deserialize)]
/// struct Settings {
///     #[serde(default)]
///     sentry: Config,
/// }
///
/// let settings: Settings = serde_json::from_str(r#"{
///     "sentry": {
///         "environment": "staging",
///         "routes": { "billing": { "dsn": "${BILLING_DSN:-}", "traces_sample_rate": 0.5 } }
///     }
/// }"#)?;
/// assert!(Router::builder().config(settings.sentry).build().is_ok());
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Config(pub(super) Vec<Entry>);

impl Config {
    pub(super) fn read(&self) -> Result<RawConfig, ConfigError> {
        Reader { expand }.read(&self.0)
    }
}

impl<'de> Deserialize<'de> for Config {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let entries = match Node::deserialize(deserializer)? {
            Node::Table(entries) => entries,
            Node::Null => Vec::new(),
            // Serde's own message would show the value, which is likely a DSN.
            _ => {
                return Err(de::Error::custom("expected a table of Sentry routes and options"));
            }
        };
        // Failing here lets the format add its own line number.
        let reader = Reader { expand: |text, _| Ok(text.to_owned()) };
        reader.read(&entries).map_err(de::Error::custom)?;
        Ok(Self(entries))
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NodeVisitor)
    }
}

struct NodeVisitor;

macro_rules! visit_as_text {
    ($($method:ident($type:ty))*) => {$(
        fn $method<E>(self, value: $type) -> Result<Node, E> {
            Ok(Node::Text(value.to_string()))
        }
    )*};
}

impl<'de> Visitor<'de> for NodeVisitor {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text, a number, a boolean, a list or a table")
    }

    visit_as_text!(visit_str(&str) visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f32(f32) visit_f64(f64));

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose())
            .collect::<Result<_, _>>()
            .map(Node::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let mut entries = Vec::new();
        while let Some((key, value)) = map.next_entry()? {
            entries.push(Entry { key, value, origin: None });
        }
        Ok(Node::Table(entries))
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_none<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_some<D: Deserializer<'de>>(self, value: D) -> Result<Node, D::Error> {
        Node::deserialize(value)
    }
}
