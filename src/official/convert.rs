//! Turns the official SDK's events into ours.

use std::fmt::Write;
use std::time::SystemTime;

use sentry_core::protocol as theirs;

use crate::client::errors::{BuiltParts, CapturedError};
use crate::context::SourceLocation;
use crate::context::http_request::{HeadWriter, HttpRequest, RequestLine};
use crate::protocol::{
    Attachment, Breadcrumb, Event, Exception, Level, Map, Mechanism, SpanId, Timestamp, TraceId,
    TracePosition, User, Value,
};

/// The origin of the transactions and logs that sentry-tracing makes.
pub(crate) const TRACING_ORIGIN: &str = "auto.tracing";

pub(crate) fn error(event: &theirs::Event<'_>, files: &[Attachment]) -> CapturedError {
    let logger = event.logger.clone().unwrap_or_default();
    let location = SourceLocation { target: logger.into(), ..SourceLocation::default() };
    let mut error = CapturedError::of_built(parts(event, files), location);
    error.id = event.event_id.to_string().parse().unwrap_or(error.id);
    let stacks = event.exception.iter().map(|exception| &exception.stacktrace);
    error.report.backtrace = stacks.chain([&event.stacktrace]).flatten().next().map(backtrace);
    if is_panic(event) {
        error.mechanism = Mechanism::Panic;
    }
    error
}

pub(crate) fn is_panic(event: &theirs::Event<'_>) -> bool {
    event.exception.iter().any(|it| it.mechanism.as_ref().is_some_and(|it| it.ty == "panic"))
}

pub(crate) fn parts(from: &theirs::Event<'_>, files: &[Attachment]) -> BuiltParts {
    let text = |text: &Option<std::borrow::Cow<'_, str>>| text.as_deref().map(str::to_owned);
    let mut event = Event::new(level(from.level), "");
    event.timestamp = timestamp(from.timestamp);
    event.message = from.message.clone().or_else(|| from.logentry.as_ref().map(formatted));
    event.transaction = from.transaction.clone().or_else(|| from.culprit.clone());
    event.fingerprint = from.fingerprint.iter().map(ToString::to_string).collect();
    event.exceptions = from.exception.iter().map(exception).collect();
    event.breadcrumbs = from.breadcrumbs.iter().map(breadcrumb).collect();
    event.extra = map(&from.extra);
    event.attachments = files.to_vec();
    let common = &mut event.common;
    (common.release, common.dist) = (text(&from.release), text(&from.dist));
    common.server_name = text(&from.server_name);
    common.tags.extend(from.tags.clone());
    common.user = from.user.as_ref().map(user).unwrap_or_default();
    common.contexts = contexts(&from.contexts, from.user.as_ref());
    if let Some(request) = &from.request {
        let env = (!request.env.is_empty()).then(|| Value::serialized(&request.env));
        common.request.extend(env.map(|env| ("env".to_owned(), env)));
        common.request.extend(request.data.as_deref().map(|it| ("data".to_owned(), it.into())));
    }
    BuiltParts {
        environment: text(&from.environment),
        request: from.request.as_ref().map(request),
        ..BuiltParts::of(event)
    }
}

pub(crate) fn level(level: theirs::Level) -> Level {
    Level::parse(&level.to_string()).unwrap_or(Level::Error)
}

pub(crate) fn timestamp(time: SystemTime) -> Timestamp {
    Timestamp::default().plus(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
}

pub(crate) fn trace_of(
    contexts: &theirs::Map<String, theirs::Context>,
) -> Option<&theirs::TraceContext> {
    match contexts.get("trace")? {
        theirs::Context::Trace(trace) => Some(trace),
        _ => None,
    }
}

pub(crate) fn span_id(id: theirs::SpanId) -> Option<SpanId> {
    SpanId::parse(&id.to_string())
}

pub(crate) fn position(trace: &theirs::TraceContext) -> Option<TracePosition> {
    Some(TracePosition {
        trace_id: TraceId::parse(&trace.trace_id.to_string())?,
        span_id: span_id(trace.span_id)?,
        parent_id: trace.parent_span_id.and_then(span_id),
    })
}

pub(crate) fn attachment(file: theirs::Attachment) -> Attachment {
    let ours = Attachment::new(file.filename, file.buffer);
    file.content_type.into_iter().fold(ours, Attachment::with_content_type)
}

pub(crate) fn user(from: &theirs::User) -> User {
    let address = from.ip_address.as_ref().map(ToString::to_string);
    let mut user = User::default();
    let parts = [from.id.clone(), from.email.clone(), from.username.clone(), address];
    for (index, part) in parts.into_iter().enumerate() {
        user.set(index, part.unwrap_or_default());
    }
    user
}

/// All but the trace. Our user has no place for further values, so they become a context.
pub(crate) fn contexts(
    from: &theirs::Map<String, theirs::Context>,
    user: Option<&theirs::User>,
) -> Map {
    let untagged = |context| {
        let mut value = Value::serialized(context);
        if let Value::Object(map) = &mut value {
            map.remove("type");
        }
        value
    };
    let convert = |context| match context {
        &theirs::Context::Trace(_) => None,
        theirs::Context::Other(values) => Some(Value::Object(map(values))),
        typed => Some(untagged(typed)),
    };
    let about_user = user.filter(|it| !it.other.is_empty()).map(|it| Value::Object(map(&it.other)));
    let named = from.iter().filter_map(|(name, context)| Some((name.clone(), convert(context)?)));
    about_user.map(|values| ("user".to_owned(), values)).into_iter().chain(named).collect()
}

pub(crate) fn request(from: &theirs::Request) -> HttpRequest {
    let url = from.url.as_ref();
    let origin = url.map(|url| url.origin().ascii_serialization()).unwrap_or_default();
    let query = from.query_string.as_deref().or_else(|| url?.query());
    // They come from the program, and may hold what no real request can.
    let one_line = |text: Option<&str>| text.unwrap_or_default().replace('\n', " ");
    let mut head = HeadWriter::new();
    for (name, value) in &from.headers {
        head.header(&one_line(Some(name)).to_ascii_lowercase(), one_line(Some(value)).as_bytes());
    }
    head.finish(&RequestLine {
        method: &one_line(from.method.as_deref()),
        scheme: "",
        authority: None,
        path: &(origin + url.map_or("", |url| url.path())),
        query: &one_line(query),
    })
}

fn map(values: &theirs::Map<String, theirs::Value>) -> Map {
    values.iter().map(|(key, value)| (key.clone(), Value::serialized(value))).collect()
}

fn exception(from: &theirs::Exception) -> Exception {
    Exception::new(&from.ty, from.value.clone().unwrap_or_default())
}

fn breadcrumb(from: &theirs::Breadcrumb) -> Breadcrumb {
    Breadcrumb {
        timestamp: timestamp(from.timestamp),
        kind: from.ty.clone(),
        category: from.category.clone().unwrap_or_default(),
        level: level(from.level),
        message: from.message.clone().unwrap_or_default(),
        data: map(&from.data),
    }
}

/// Fills in each `%s`, as Sentry would.
fn formatted(entry: &theirs::LogEntry) -> String {
    let mut params = entry.params.iter().map(|param| Value::serialized(param).to_string());
    let mut pieces = entry.message.split("%s");
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |text, piece| text + params.next().as_deref().unwrap_or("%s") + piece)
}

/// The frames as `std::backtrace` prints them, which is how a report holds its own stack.
fn backtrace(stack: &theirs::Stacktrace) -> String {
    let mut text = String::new();
    for (depth, frame) in stack.frames.iter().rev().enumerate() {
        let _ = writeln!(text, "{depth}: {}", frame.function.as_deref().unwrap_or("<unknown>"));
        if let Some(path) = frame.abs_path.as_ref().or(frame.filename.as_ref()) {
            let _ = writeln!(text, "at {path}:{}", frame.lineno.unwrap_or(0));
        }
    }
    text
}
