//! What a logging call copies, in the compact forms that keep it cheap.
//!
//! `fields.rs` packs a record's fields into one buffer, each with the `Role` that its name gives it.
//! Start there. `store.rs` holds a request's scope and breadcrumbs behind one short lock, under which
//! no user code runs. Typed events are made from these forms later, in `client`.

pub(crate) mod breadcrumbs;
pub(crate) mod conventions;
mod error_text;
pub(crate) mod fields;
pub(crate) mod heap;
pub(crate) mod http_request;
pub(crate) mod location;
pub(crate) mod report;
pub(crate) mod role;
pub(crate) mod scope;
pub(crate) mod store;

pub(crate) use self::breadcrumbs::{BreadcrumbBuffer, PackedBreadcrumb};
pub(crate) use self::fields::{Entries, Field, Fields, Key};
pub(crate) use self::http_request::HttpRequest;
pub(crate) use self::location::SourceLocation;
pub(crate) use self::report::Report;
pub(crate) use self::role::{Role, Roles};
pub(crate) use self::scope::{RouterScope, Scope};
pub(crate) use self::store::{ContextStore, IsolationGroup};
