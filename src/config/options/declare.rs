//! Turns a list of options into a struct of resolved values, or into setters.
//!
//! An entry is `name(setter): Type = "default" => from reader;`. The setter is one of the kinds
//! below, or the type that it takes. The reader checks a value and gives the type; with `add` in
//! place of `from`, it changes what earlier values left.

use super::value::Value;

/// A struct of resolved options.
pub(in crate::config) trait Group: Clone + Default {
    /// Lists each option's name, and its default as a user would write it.
    const OPTIONS: &[(&str, Option<&str>)];

    /// Checks and takes a value. The options of other groups are passed over.
    fn set(&mut self, name: &str, value: &Value) -> Result<(), String>;

    /// Tells whether the group has this option, with a setter that takes text, a list or a path.
    fn takes_text(name: &str) -> bool;

    fn has(name: &str) -> bool {
        Self::OPTIONS.iter().any(|(known, _)| *known == name)
    }
}

/// Declares the struct, its defaults and its [`Group`].
macro_rules! resolved_struct {
    ($(#[$attribute:meta])* $group:ident {
        $($(#[$doc:meta])* $name:ident($setter:ident): $type:ty $(= $default:literal)?
            => $how:ident $reader:expr;)*
    }) => {
        $(#[$attribute])*
        #[derive(Clone)]
        pub(crate) struct $group {
            $(pub(crate) $name: $type,)*
        }

        impl Group for $group {
            const OPTIONS: &[(&str, Option<&str>)] =
                &[$((stringify!($name), resolved_struct!(@default $($default)?)),)*];

            fn takes_text(name: &str) -> bool {
                [$((stringify!($name), stringify!($setter)),)*].iter().any(|&(known, setter)| {
                    known == name && matches!(setter, "text" | "list" | "tag" | "path")
                })
            }

            fn set(&mut self, name: &str, value: &Value) -> Result<(), String> {
                match name {
                    $(stringify!($name) => resolved_struct!(@$how self.$name, $reader, value),)*
                    _ => {}
                }
                Ok(())
            }
        }

        impl Default for $group {
            fn default() -> Self {
                let mut group = Self { $($name: Default::default(),)* };
                for (name, default) in Self::OPTIONS {
                    if let Some(default) = *default {
                        let read = group.set(name, &Value::Text(default.to_owned()));
                        debug_assert_eq!(read, Ok(()));
                    }
                }
                group
            }
        }

        impl fmt::Debug for $group {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let mut fields = f.debug_struct(stringify!($group));
                $(fields.field(
                    stringify!($name),
                    &format_args!("{}", hide_secrets(&format!("{:?}", self.$name))),
                );)*
                fields.finish()
            }
        }
    };
    (@from $field:expr, $reader:expr, $value:ident) => { $field = $reader($value)?.into() };
    (@add $field:expr, $reader:expr, $value:ident) => { $reader(&mut $field, $value)? };
    (@default) => { None };
    (@default $default:literal) => { Some($default) };
}

/// Declares the setters, in an `impl` that has `fn with(self, name, value) -> Self`.
macro_rules! setters {
    ($(#[$attribute:meta])* $group:ident {
        $($(#[$doc:meta])* $name:ident($setter:ident): $type:ty $(= $default:literal)?
            => $how:ident $reader:expr;)*
    }) => {
        $($crate::config::options::declare::setter! {
            $setter $name
            $(#[$doc])*
            $(#[doc = concat!("\nDefault: `", $default, "`.")])?
        })*
    };
}

macro_rules! setter {
    (@fn $(#[$doc:meta])* fn $name:ident($($parameters:tt)*) as $option:ident = $($value:tt)*) => {
        $(#[$doc])*
        #[must_use]
        pub fn $name(self, $($parameters)*) -> Self {
            use $crate::config::options::value::Value;
            self.with(stringify!($option), $($value)*)
        }
    };
    (none $name:ident $(#[$doc:meta])*) => {};
    (text $name:ident $(#[$doc:meta])*) => {
        $crate::config::options::declare::setter!(@fn $(#[$doc])* fn $name(text: impl Into<String>)
            as $name = Value::Text(text.into()));
    };
    (display $name:ident $(#[$doc:meta])*) => {
        $crate::config::options::declare::setter!(@fn $(#[$doc])* fn $name(value: impl std::fmt::Display)
            as $name = Value::Text(value.to_string()));
    };
    (list $name:ident $(#[$doc:meta])*) => {
        $crate::config::options::declare::setter!(@fn $(#[$doc])*
            fn $name(entries: impl IntoIterator<Item = impl AsRef<str>>)
            as $name = Value::List(entries.into_iter().map(|e| e.as_ref().to_owned()).collect()));
    };
    (tag $name:ident $(#[$doc:meta])*) => {
        $crate::config::options::declare::setter!(@fn $(#[$doc])*
            fn tag(key: impl Into<String>, value: impl Into<String>)
            as $name = Value::Pairs(vec![(key.into(), value.into())]));
    };
    (path $name:ident $(#[$doc:meta])*) => {
        $crate::config::options::declare::setter!(@fn $(#[$doc])* fn $name(path: impl Into<std::path::PathBuf>)
            as $name = Value::Path(path.into()));
    };
    (duration $name:ident $(#[$doc:meta])*) => {
        $crate::config::options::declare::setter!(@fn $(#[$doc])* fn $name(duration: std::time::Duration)
            as $name = Value::Text(Value::duration_text(duration)));
    };
    (quota $name:ident $(#[$doc:meta])*) => {
        $crate::config::options::declare::setter!(@fn $(#[$doc])* fn $name(count: u32, period: std::time::Duration)
            as $name = Value::Text(format!("{count}/{}", Value::duration_text(period))));
    };
    (ranges $name:ident $(#[$doc:meta])*) => {
        $crate::config::options::declare::setter!(@fn $(#[$doc])*
            fn $name(ranges: impl IntoIterator<Item = std::ops::RangeInclusive<u16>>)
            as $name = Value::List(ranges.into_iter().map(|range| format!("{range:?}")).collect()));
    };
    ($type:ident $name:ident $(#[$doc:meta])*) => {
        $crate::config::options::declare::setter!(@fn $(#[$doc])* fn $name(value: $type)
            as $name = Value::Text(value.to_string()));
    };
}

pub(super) use resolved_struct;
pub(crate) use {setter, setters};
