//! The field names that OpenTelemetry and frameworks give to requests, queries and messages, in their
//! old and new spellings.

use tracing::Metadata;

use super::Role;
use super::fields::{Entries, Field, Fields};
use super::report::Report;
use crate::protocol::{Exception, Map, NameSource, ResponseStatus};

pub(crate) const HTTP_STATUS: &str = "http.response.status_code";
pub(crate) const GRPC_STATUS: &str = "rpc.grpc.status_code";
pub(crate) const METHOD: &[&str] =
    &["http.request.method", "http.method", "http_method", "request.method", "method"];
/// The pattern that a router matched, such as `/cart/{id}`.
pub(crate) const PATTERN: &[&str] = &["http.route", "matched_path", "route"];
pub(crate) const PATH: &[&str] =
    &["url.path", "http.target", "http.path", "http.uri", "http.url", "uri", "path", "url"];

/// The field that has the first of these names.
pub(crate) fn named<'a>(fields: Entries<'a>, names: &[&str]) -> Option<Field<'a>> {
    names.iter().find_map(|name| fields.into_iter().find(|field| field.is_named(name)))
}

/// Whether a span's fields describe an HTTP request.
pub(crate) fn describes_request(metadata: &Metadata<'_>) -> bool {
    let has = |names: &[&str]| metadata.fields().iter().any(|field| names.contains(&field.name()));
    has(METHOD) && (has(PATTERN) || has(PATH))
}

/// The status that these fields record. gRPC fails with HTTP 200, so its own status comes first.
pub(crate) fn response_status(fields: Entries<'_>) -> Option<ResponseStatus> {
    const NAMES: [&str; 4] =
        [GRPC_STATUS, "rpc.response.status_code", HTTP_STATUS, "http.status_code"];
    // With `keep_failed_traces` each request comes here, so it takes one pass and no allocation.
    let mut found = [None; NAMES.len()];
    for field in fields {
        if let Some(index) = NAMES.iter().position(|name| field.is_named(name)) {
            found[index].get_or_insert(field);
        }
    }
    let grpc = found[0].or(found[1]).and_then(|it| ResponseStatus::parse_grpc(&it.to_text()));
    grpc.or_else(|| {
        let field = found[2].or(found[3])?;
        field.integer().map_or_else(|| http_status(&field.to_text()), http_code)
    })
}

/// Reads `500` or `500 Internal Server Error`.
pub(crate) fn http_status(text: &str) -> Option<ResponseStatus> {
    http_code(text.split(' ').next()?.parse().ok()?)
}

fn http_code(code: i64) -> Option<ResponseStatus> {
    (100..600).contains(&code).then_some(ResponseStatus::Http(code as u16))
}

/// What a span's fields say that it is.
pub(crate) struct Operation {
    pub(crate) op: &'static str,
    /// `None` if they do not say enough to name it.
    pub(crate) name: Option<(String, NameSource)>,
}

/// Whether `otel.kind` is this one. It may be spelled `server`, `Server` or `SERVER`.
pub(crate) fn is_kind(fields: Entries<'_>, kind: &str) -> bool {
    named(fields, &["otel.kind"])
        .and_then(|it| it.text())
        .is_some_and(|it| it.eq_ignore_ascii_case(kind))
}

pub(crate) fn operation(fields: Entries<'_>) -> Option<Operation> {
    fields.into_iter().find(|field| field.role == Role::Semantic)?;
    let text =
        |names: &[&str]| named(fields, names).map(Field::to_text).filter(|it| !it.is_empty());
    let joined = |first, between, second| {
        let parts: Vec<String> = [text(first), text(second)].into_iter().flatten().collect();
        Some(parts.join(between)).filter(|it| !it.is_empty())
    };
    let with = |source| move |name| (name, source);

    // A call to a database or a queue may go over HTTP or gRPC, and is still that call.
    if text(&["db.system.name", "db.system", "db.query.text", "db.statement"]).is_some() {
        let summary = || {
            text(&["db.query.summary"]).or_else(|| {
                joined(
                    &["db.operation.name", "db.operation"],
                    " ",
                    &["db.collection.name", "db.sql.table"],
                )
            })
        };
        let name = text(&["db.query.text", "db.statement"]).or_else(summary);
        return Some(Operation { op: "db", name: name.map(with(NameSource::Task)) });
    }
    if text(&["messaging.system"]).is_some() {
        const ACTION: &[&str] =
            &["messaging.operation.name", "messaging.operation.type", "messaging.operation"];
        let op = match text(&ACTION[1..]).as_deref() {
            Some("receive") => "queue.receive",
            Some("process" | "deliver") => "queue.process",
            Some("send" | "publish" | "create") => "queue.publish",
            _ if is_kind(fields, "producer") => "queue.publish",
            _ if is_kind(fields, "consumer") => "queue.process",
            _ => "message",
        };
        let name = joined(ACTION, " ", &["messaging.destination.name", "messaging.destination"]);
        return Some(Operation { op, name: name.map(with(NameSource::Task)) });
    }
    if text(&["rpc.system.name", "rpc.system"]).is_some() {
        let name = joined(&["rpc.service"], "/", &["rpc.method"]);
        return Some(Operation { op: "rpc", name: name.map(with(NameSource::Route)) });
    }

    let method = text(&METHOD[..2])?;
    let (op, place) = if is_kind(fields, "client") {
        ("http.client", url(fields).map(with(NameSource::Url)))
    } else if is_kind(fields, "server") || text(&["http.route"]).is_some() {
        let path = || text(&["url.path", "http.target"]).or_else(|| url(fields));
        (
            "http.server",
            text(&["http.route"])
                .map(with(NameSource::Route))
                .or_else(|| path().map(with(NameSource::Url))),
        )
    } else {
        return None;
    };
    let name = place.map(|(place, source)| (format!("{method} {}", without_query(&place)), source));
    Some(Operation { op, name })
}

/// The whole URL, or as much of it as the fields give.
fn url(fields: Entries<'_>) -> Option<String> {
    let text = |names: &[&str]| named(fields, names).map(Field::to_text).unwrap_or_default();
    let (full, path) = (text(&["url.full", "http.url"]), text(&["url.path", "http.target"]));
    let host = text(&["server.address", "http.host", "net.peer.name"]);
    let url = match text(&["url.scheme", "http.scheme"]) {
        _ if !full.is_empty() => full,
        scheme if scheme.is_empty() || host.is_empty() => host + &path,
        scheme => format!("{scheme}://{host}{path}"),
    };
    Some(url).filter(|url| !url.is_empty())
}

fn without_query(url: &str) -> &str {
    url.split(['?', '#']).next().unwrap_or_default()
}

/// An event's `request`, from the fields of a server's span around it.
pub(crate) fn served_request(fields: Entries<'_>) -> Option<Map> {
    let method = named(fields, &METHOD[..2]).filter(|_| is_kind(fields, "server"))?;
    let url = without_query(&url(fields)?).into();
    Some(Map::from([("method".to_owned(), method.value()), ("url".to_owned(), url)]))
}

/// Applies `exception.type` and `exception.stacktrace` to the error that an event has logged.
pub(crate) fn apply_exception_fields(fields: &Fields, report: &mut Report) {
    let text = |name| named(fields.iter(), &[name])?.text().filter(|it| !it.is_empty());
    if let Some(type_name) = text("exception.type") {
        match report.exceptions.last_mut() {
            Some(outermost) => outermost.set_type_name(type_name),
            None => report.exceptions.push(Exception::new(type_name, "")),
        }
    }
    if report.backtrace.is_none() && !report.exceptions.is_empty() {
        report.backtrace = text("exception.stacktrace").map(str::to_owned);
    }
}
