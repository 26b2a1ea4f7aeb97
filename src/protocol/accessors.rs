//! Getters and setters for the types that hooks edit, whose fields stay private.

/// `optional` is an `Option<String>`, `text` a `String`, `copy` a small value, `list` a `Vec`, and
/// `borrow` anything else that is edited in place.
macro_rules! accessors {
    ($($(#[$doc:meta])* $kind:ident $get:ident, $set:ident: $type:ty = $($field:ident).+;)*) => {
        $(accessors!(@$kind $(#[$doc])* $get, $set: $type = $($field).+);)*
    };
    (@optional $(#[$doc:meta])* $get:ident, $set:ident: $type:ty = $($field:ident).+) => {
        $(#[$doc])*
        pub fn $get(&self) -> Option<&str> {
            self.$($field).+.as_deref()
        }

        #[doc = concat!("Changes or removes the [`", stringify!($get), "`](Self::", stringify!($get), ").")]
        pub fn $set(&mut self, $get: Option<$type>) {
            self.$($field).+ = $get;
        }
    };
    (@text $(#[$doc:meta])* $get:ident, $set:ident: $type:ty = $($field:ident).+) => {
        $(#[$doc])*
        pub fn $get(&self) -> &str {
            &self.$($field).+
        }

        #[doc = concat!("Changes the [`", stringify!($get), "`](Self::", stringify!($get), ").")]
        pub fn $set(&mut self, $get: impl Into<$type>) {
            self.$($field).+ = $get.into();
        }
    };
    (@copy $(#[$doc:meta])* $get:ident, $set:ident: $type:ty = $($field:ident).+) => {
        $(#[$doc])*
        pub fn $get(&self) -> $type {
            self.$($field).+
        }

        #[doc = concat!("Changes the [`", stringify!($get), "`](Self::", stringify!($get), ").")]
        pub fn $set(&mut self, $get: $type) {
            self.$($field).+ = $get;
        }
    };
    (@list $(#[$doc:meta])* $get:ident, $set:ident: $type:ty = $($field:ident).+) => {
        $(#[$doc])*
        pub fn $get(&self) -> &[$type] {
            &self.$($field).+
        }

        #[doc = concat!("Edits the [`", stringify!($get), "`](Self::", stringify!($get), ").")]
        pub fn $set(&mut self) -> &mut Vec<$type> {
            &mut self.$($field).+
        }
    };
    (@borrow $(#[$doc:meta])* $get:ident, $set:ident: $type:ty = $($field:ident).+) => {
        $(#[$doc])*
        pub fn $get(&self) -> &$type {
            &self.$($field).+
        }

        #[doc = concat!("Edits the [`", stringify!($get), "`](Self::", stringify!($get), ").")]
        pub fn $set(&mut self) -> &mut $type {
            &mut self.$($field).+
        }
    };
}
