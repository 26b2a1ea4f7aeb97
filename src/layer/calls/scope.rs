//! The direct calls that add to the current request.

use std::fmt;
use std::panic::Location;

use serde::Serialize;

use crate::client::attachments;
use crate::config::hooks::Hint;
use crate::context::scope::{fitted, fitted_flag};
use crate::context::{IsolationGroup, Scope, report};
use crate::layer::records::context::{CallerRoute, RecordContext};
use crate::layer::records::spans;
use crate::layer::state::thread_scope;
use crate::layer::subscriber::lookup::at_each_layer;
use crate::protocol::common::MAX_CONTEXT;
use crate::protocol::{Attachment, Breadcrumb, EventId, User, Value};

/// Calls `work` in each layer, for the code that made the direct call.
#[track_caller]
fn for_caller<T>(work: impl Fn(RecordContext<'_>, CallerRoute<'_>) -> Option<T>) -> Option<T> {
    let location = Location::caller();
    at_each_layer(|context| work(context, context.caller(location)?))
}

/// Sets a value in the current request's scope. `prepare` may run user code; `set` runs under a lock.
#[track_caller]
fn set_value(
    key: &str,
    prepare: impl Fn(RecordContext<'_>, IsolationGroup) -> Value,
    set: impl Fn(&mut Scope, Value),
) {
    for_caller(|context, caller| {
        let mut value = prepare(context, caller.group);
        caller.client.inspect(|client| client.scrub_value_for_others(key, &mut value));
        context.with_scope(|store| store.edit(caller.group, |scope| set(scope, value)));
        None::<()>
    });
}

/// Sets a tag on the current request: its transactions, and its errors and logs from now on.
///
/// ```
/// # use tracing_sentry_router::{Router, testing::TestSentry};
/// # let sentry = TestSentry::new();
/// # let router = Router::builder().fallback(sentry.dsn("app")).transport(sentry.clone()).build()?;
/// sentry.run(&router, || {
///     let _request = tracing::info_span!("checkout").entered();
///     tracing_sentry_router::set_tag("plan", "gold");
///     tracing::error!("card declined");
/// });
/// assert_eq!(sentry.errors("app")[0]["tags"]["plan"], "gold");
/// # Ok::<(), tracing_sentry_router::ConfigError>(())
/// ```
#[track_caller]
pub fn set_tag(key: &str, value: impl fmt::Display) {
    let prepare = |_: RecordContext<'_>, _| report::format(1024, format_args!("{value}")).into();
    set_value(key, prepare, |scope, text| scope.set_tag(key, text.as_str().unwrap_or_default()));
}

/// Sets the current request's user, in place of any earlier one. [`User::default`] removes it.
///
/// ```
/// use tracing_sentry_router::{data::User, set_user};
///
/// set_user(User::default().with_id("7"));
/// ```
#[track_caller]
pub fn set_user(user: User) {
    for_caller(|context, caller| {
        let replace = |scope: &mut Scope| std::mem::replace(&mut scope.user, user.clone());
        let earlier = context.with_scope(|store| store.edit(caller.group, replace));
        if context.request().is_none() {
            thread_scope::warn_if_pooled(&earlier, &user);
        }
        None::<()>
    });
}

/// Sets a named group of values on the current request, in place of any earlier one of that name.
/// A struct or map is shown as a table.
///
/// ```
/// tracing_sentry_router::set_context("cart", serde_json::json!({ "items": 3, "currency": "EUR" }));
/// ```
#[track_caller]
pub fn set_context(name: &str, value: impl Serialize) {
    let prepare = |_: RecordContext<'_>, _| fitted(Value::serialized(&value), 6, MAX_CONTEXT);
    set_value(name, prepare, |scope, value| scope.set_context(name, value));
}

/// Notes that the current request evaluated a feature flag. Its errors show the last 100.
///
/// Any value is sent, but Sentry specifies only booleans, and may not show others.
///
/// ```
/// tracing_sentry_router::set_flag("new_checkout", true);
/// ```
#[track_caller]
pub fn set_flag(name: &str, value: impl Serialize) {
    let prepare = |context: RecordContext<'_>, group| {
        let value = fitted_flag(Value::serialized(&value));
        spans::note_flag(context, group, name, &value);
        value
    };
    // A flag's name tells of a feature, such as `new_auth`, and not of a secret.
    set_value("", prepare, |scope, value| scope.set_flag(name, value));
}

/// Adds a breadcrumb to the current request. It passes through the hooks of the calling crate's
/// route, else of the current span's, else of the fallback.
///
/// ```
/// use tracing_sentry_router::{add_breadcrumb, data::Breadcrumb};
///
/// add_breadcrumb(Breadcrumb::new("cache", "the price list was stale"));
/// ```
#[track_caller]
pub fn add_breadcrumb(breadcrumb: Breadcrumb) {
    for_caller(|context, caller| {
        let (client, max_count) = (caller.client?, context.routing.max_breadcrumbs);
        let hint = Hint { route: &client.name, error: None, metadata: None };
        context.with_breadcrumbs(|store| {
            client.add_breadcrumb(store, breadcrumb.clone(), &hint, max_count)
        });
        None::<()>
    });
}

/// Adds a file to the current request's errors from now on, in place of one with the same name.
/// It is not scrubbed.
///
/// ```
/// use tracing_sentry_router::{add_attachment, data::Attachment};
///
/// add_attachment(Attachment::new("order.csv", b"book,count\n7,2\n".to_vec()));
/// ```
#[track_caller]
pub fn add_attachment(attachment: Attachment) {
    for_caller(|context, caller| {
        let client = caller.client?;
        context.with_scope(|store| attachments::add(client, store, attachment.clone()));
        None::<()>
    });
}

/// The id of the last error that the current request sent, to show to a user or to attach their
/// feedback to. An isolated route and the other routes do not learn of each other's errors.
///
/// A panic has no id until it has a route, so just after one this waits, for at most `shutdown_timeout`.
///
/// ```
/// tracing::error!("card declined");
/// if let Some(id) = tracing_sentry_router::last_event_id() {
///     println!("Something went wrong. Please quote {id}.");
/// }
/// ```
#[track_caller]
pub fn last_event_id() -> Option<EventId> {
    for_caller(|context, caller| {
        if context.with_scope(|store| store.with(caller.group, |own| own.pending_panics > 0)) {
            context.router.wait_for_panics();
        }
        context.with_scope(|store| store.with(caller.group, |own| own.last_event))
    })
}
