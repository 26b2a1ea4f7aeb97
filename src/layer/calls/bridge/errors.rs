//! Sends the events of `capture_message`, `capture_error` and `capture_event` as our own errors.

use sentry_core::protocol::{self as theirs, Event};

use super::caller::{Call, Owner};
use crate::client::errors::{CapturedError, ErrorPipeline};
use crate::config::hooks::Hint;
use crate::context::IsolationGroup;
use crate::layer::calls::http_span::failure_callsite;
use crate::layer::records::context::RecordContext;
use crate::layer::records::hub::{HubHistory, take_history, with_history};
use crate::layer::records::middleware::{Assessment, FailedRequest};
use crate::layer::subscriber::lookup::at_each_layer;
use crate::official::{convert, hub};
use crate::protocol::{Attachment, Category, Health, Level};
use crate::stacktrace;
use crate::sys::lock;

pub(super) fn capture(event: &Event<'static>, files: &[Attachment]) {
    // Our layer sees the same `tracing` event, and its filters decide about it.
    if event.contexts.contains_key("Rust Tracing Location") {
        return;
    }
    at_each_layer(|context| {
        let is_panic_of_ours = convert::is_panic(event)
            && std::thread::panicking()
            && context.routing.clients().any(|client| client.settings.capture_panics);
        if !is_panic_of_ours {
            send(context, event, files);
        }
        None::<()>
    });
}

fn send(context: RecordContext<'_>, event: &Event<'static>, files: &[Attachment]) -> Option<()> {
    let mut error = convert::error(event, files);
    error.built[0].position = hub::position_of(event);
    let scope = hub::current()
        .and_then(|hub| hub::peek(&hub, Event { level: theirs::Level::Debug, ..Event::default() }));
    let failed = reported_request(event, scope.as_ref());
    let history = failed.map(|it| take_history(context.router, it).unwrap_or_default());
    let owner = match &history {
        Some(history) => owner_of_report(context, history, &error)?,
        None => Owner::of_call(context),
    };
    let candidates = owner.candidates(context);
    let likeliest = candidates.first()?;
    // Inside a span of a route that is `off` or isolated, it may well not be the host's error.
    let is_closed = |route| context.routing.is_closed(route);
    if matches!(owner, Owner::Known(_)) || !context.enclosing_route().is_some_and(is_closed) {
        context.span.filter(|_| error.level >= Level::Error).inspect(|span| span.fail());
        context.note_error(likeliest.group, &error, failed.is_some());
        context.note_failure(likeliest);
    }
    if candidates.iter().all(|client| client.group == likeliest.group) {
        let id = Some(error.id);
        context.with_scope(|store| store.with(likeliest.group, |own| own.last_event = id));
    }

    let has_scopes_level = scope.is_some_and(|it| it.level != theirs::Level::Debug);
    let sender = with_history(context.router, |history| history.last_sender.clone());
    let store = history.and_then(|history| history.store);
    let size = error.size() + files.iter().map(|file| file.bytes.len()).sum::<usize>();
    owner.send(context, (Category::Error, size), move |client, call| {
        if client.group == IsolationGroup::SHARED {
            sender.inspect(|sender| *lock(sender) = Some(client.name.clone()));
        } else {
            // The scope is the host's too, and cannot be told from the event's own values.
            error.built.clear();
            error.level = if has_scopes_level { Level::Error } else { error.level };
        }
        let Call { mut snapshot, sessions, stack } = call;
        if let Some(store) = store {
            snapshot.breadcrumbs = store.with(client.group, |own| own.breadcrumbs.clone());
        }
        let hint = Hint { route: &client.name, error: None, metadata: None };
        let stack = || stack.unwrap_or_else(|| stacktrace::capture(0));
        ErrorPipeline(client).submit(
            error,
            &hint,
            None,
            || snapshot,
            stack,
            || {
                sessions.inspect(|sessions| sessions.note(client, Health::Errored));
                client.update_session(|session| session.count_error(Health::Errored))
            },
        );
    });
    Some(())
}

/// The request that sentry-actix reports as failed. It alone captures on a request's hub while
/// another one is current. `scope` is what the current one makes of an event.
fn reported_request<'a>(
    event: &'a Event<'_>,
    scope: Option<&Event<'_>>,
) -> Option<&'a theirs::Request> {
    let is_under_actix = event.sdk.as_ref()?.packages.iter().any(|it| it.name == "sentry-actix");
    let is_current = scope.is_some_and(|scope| scope.request == event.request);
    event.request.as_ref().filter(|_| is_under_actix && !event.exception.is_empty() && !is_current)
}

/// The request's handler. `None` if the request has sent this failure already.
fn owner_of_report(
    context: RecordContext<'_>,
    history: &HubHistory,
    error: &CapturedError,
) -> Option<Owner> {
    let (routing, failed) = (context.routing, FailedRequest::at(context, false));
    let owner = match (Owner::of_call(context), &history.handler) {
        (Owner::Caller(_), _) if failed.handler.is_some() => Owner::Known(failed.route(None)),
        (Owner::Caller(_), Some(handler)) => Owner::Known(handler.index_in(routing)),
        (Owner::Caller(_), None) => Owner::Caller(Some(history.last_sender.clone())),
        (known, _) => known,
    };
    let client = *owner.candidates(context).first()?;
    let is_in_served_request = context.request().is_some_and(|request| request.is_served());
    let assess = || failed.assess(client, failure_callsite(), &error.fields, Some(&error.report));
    if is_in_served_request && assess() == Assessment::AlreadySent || history.has_sent(error) {
        client.count_suppressed();
        return None;
    }
    Some(owner)
}
