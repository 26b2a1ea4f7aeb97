//! Free-form data: fields, contexts, flags and attributes.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Index;

use super::json::ToJson;

pub(crate) type Map = BTreeMap<String, Value>;

/// A field, context or attribute. Indexing gives [`Value::Null`] for what is not there.
///
/// ```
/// use tracing_sentry_router::data::Value;
///
/// let cart = Value::from_iter([("items", Value::from(3)), ("owner", Value::from("ada"))]);
/// assert_eq!(cart["items"], 3);
/// assert_eq!(cart["owner"], "ada");
/// assert_eq!(cart["coupon"], Value::Null);
/// assert_eq!((Value::from(true).as_bool(), cart["items"].as_f64()), (Some(true), Some(3.0)));
/// ```
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// No value.
    #[default]
    Null,
    /// True or false.
    Bool(bool),
    /// A whole number. Larger ones become text, which keeps every digit.
    Integer(i64),
    /// A number with a fraction.
    Float(f64),
    /// Text.
    String(String),
    /// A list.
    Array(Vec<Value>),
    /// Values by name.
    Object(BTreeMap<String, Value>),
}

impl Value {
    /// The text, if this is text.
    pub fn as_str(&self) -> Option<&str> {
        if let Self::String(text) = self { Some(text) } else { None }
    }

    /// The truth value, if this is one.
    pub fn as_bool(&self) -> Option<bool> {
        if let Self::Bool(flag) = *self { Some(flag) } else { None }
    }

    /// The number, if this is a number of either kind.
    pub fn as_f64(&self) -> Option<f64> {
        match *self {
            Self::Integer(number) => Some(number as f64),
            Self::Float(number) => Some(number),
            _ => None,
        }
    }

    /// The items, if this is a list.
    pub fn as_array(&self) -> Option<&[Value]> {
        if let Self::Array(items) = self { Some(items) } else { None }
    }

    /// Converts a user's value. A failure becomes a text that says so, which is then sent.
    pub(crate) fn serialized(value: &impl serde::Serialize) -> Self {
        match serde_json::to_value(value) {
            Ok(json) => Self::from_json(json),
            Err(error) => Self::String(format!("<not serializable: {error}>")),
        }
    }

    pub(crate) fn parse(json: &[u8]) -> Self {
        serde_json::from_slice(json).map(Self::from_json).unwrap_or_default()
    }

    fn from_json(json: serde_json::Value) -> Self {
        use serde_json::Value as Json;
        match json {
            Json::Null => Self::Null,
            Json::Bool(flag) => Self::Bool(flag),
            Json::Number(number) => match (number.as_i64(), number.as_u64()) {
                (Some(small), _) => small.into(),
                (_, Some(large)) => large.into(),
                _ => number.as_f64().into(),
            },
            Json::String(text) => Self::String(text),
            Json::Array(items) => Self::Array(items.into_iter().map(Self::from_json).collect()),
            Json::Object(map) => map.into_iter().map(|(k, v)| (k, Self::from_json(v))).collect(),
        }
    }

    pub(crate) fn to_json(&self) -> Vec<u8> {
        let mut json = Vec::new();
        self.write_json(&mut json);
        json
    }
}

/// Text is shown as it is, anything else as JSON.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::String(text) => f.pad(text),
            Self::Float(number) => number.fmt(f),
            other => f.pad(&String::from_utf8_lossy(&other.to_json())),
        }
    }
}

impl ToJson for Value {
    fn write_json(&self, out: &mut Vec<u8>) {
        match self {
            Self::Null => out.extend_from_slice(b"null"),
            Self::Bool(flag) => flag.write_json(out),
            Self::Integer(number) => number.write_json(out),
            Self::Float(number) if number.is_finite() => number.write_json(out),
            Self::Float(number) => number.to_string().write_json(out),
            Self::String(text) => text.write_json(out),
            Self::Array(items) => items.write_json(out),
            Self::Object(map) => map.write_json(out),
        }
    }
}

impl Index<&str> for Value {
    type Output = Value;

    fn index(&self, key: &str) -> &Value {
        if let Self::Object(map) = self { map.get(key) } else { None }.unwrap_or(&Self::Null)
    }
}

impl Index<usize> for Value {
    type Output = Value;

    fn index(&self, index: usize) -> &Value {
        self.as_array().and_then(|items| items.get(index)).unwrap_or(&Self::Null)
    }
}

macro_rules! converts_and_compares {
    ($($type:ty => $convert:expr,)*) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                $convert(value)
            }
        }

        impl PartialEq<$type> for Value {
            fn eq(&self, other: &$type) -> bool {
                let other: Self = other.to_owned().into();
                *self == other
            }
        }
    )*};
}

converts_and_compares! {
    bool => Self::Bool,
    i32 => |n: i32| Self::Integer(n.into()),
    u32 => |n: u32| Self::Integer(n.into()),
    i64 => Self::Integer,
    u64 => |n: u64| i64::try_from(n).map_or_else(|_| Self::String(n.to_string()), Self::Integer),
    usize => |n: usize| Self::from(n as u64),
    f64 => Self::Float,
    String => Self::String,
    &str => |text: &str| Self::String(text.to_owned()),
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

impl<K: Into<String>, V: Into<Value>> FromIterator<(K, V)> for Value {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        Self::Object(entries.into_iter().map(|(key, value)| (key.into(), value.into())).collect())
    }
}
