//! What a streamed span must say in attributes, where Sentry would read it off a transaction.

use super::common::Common;
use super::span::Span;
use super::value::{Map, Value};

/// The host that answers. It is this one, unless the span is a call to another.
pub(crate) const SERVER_ADDRESS: &str = "server.address";
const URL: [&str; 3] = ["url.full", "http.url", "url"];
const QUERY: [&str; 2] = ["db.query.text", "db.statement"];

/// Whether a span waits for another host, such as a database.
pub(crate) fn is_remote_call(span: &Span) -> bool {
    let kind = text(&span.data, &["otel.kind"]).unwrap_or_default();
    matches!(category(span), "db" | "cache" | "queue")
        || span.op.split('.').nth(1) == Some("client")
        || ["client", "producer"].iter().any(|name| kind.eq_ignore_ascii_case(name))
        || text(&span.data, &["db.system", "db.system.name"]).is_some()
}

/// Adds what Sentry's query and HTTP views read. It copies from the name, so scrub that first.
pub(crate) fn add_description(span: &mut Span) {
    let mut added = vec![("sentry.description", span.name.clone())];
    if category(span) == "db" {
        added.push((QUERY[0], text(&span.data, &QUERY).unwrap_or(&span.name).to_owned()));
    }
    let in_name = || span.name.split(' ').find(|word| word.contains("://"));
    if let Some(url) = text(&span.data, &URL).or_else(in_name).filter(|_| span.op == "http.client")
    {
        added.push((URL[0], url.to_owned()));
        added.extend(host_of(url).map(|host| (SERVER_ADDRESS, host.to_owned())));
    }
    added.into_iter().for_each(|(key, value)| add(&mut span.data, key, value.into()));
}

/// Adds a transaction's request and contexts to its segment. `items` in `cart` is `cart.items`.
pub(crate) fn add_request_and_contexts(attributes: &mut Map, common: Common) {
    for (key, value) in common.request {
        match (key.as_str(), value) {
            ("method", value) => add(attributes, "http.request.method", value),
            ("url", value) => add(attributes, URL[0], value),
            ("query_string", value) => add(attributes, "url.query", value),
            ("headers", headers) => {
                add(attributes, "user_agent.original", headers["user-agent"].clone());
                add_flattened(attributes, "http.request.header", headers);
            }
            _ => {}
        }
    }
    for (name, context) in common.contexts {
        let prefix = if name == "runtime" { "process.runtime" } else { &name };
        add_flattened(attributes, prefix, context);
    }
}

fn add_flattened(attributes: &mut Map, prefix: &str, value: Value) {
    match value {
        Value::Object(entries) => entries
            .into_iter()
            .for_each(|(key, value)| add(attributes, &format!("{prefix}.{key}"), value)),
        other => add(attributes, prefix, other),
    }
}

/// The span's own fields win.
fn add(attributes: &mut Map, key: &str, value: Value) {
    if value != Value::Null && attributes.get(key).is_none_or(|own| *own == Value::Null) {
        attributes.insert(key.to_owned(), value);
    }
}

/// `db` for the op `db.sql.query`.
fn category(span: &Span) -> &str {
    span.op.split('.').next().unwrap_or_default()
}

fn text<'a>(attributes: &'a Map, keys: &[&str]) -> Option<&'a str> {
    keys.iter().find_map(|key| attributes.get(*key)?.as_str())
}

fn host_of(url: &str) -> Option<&str> {
    let authority = url.split_once("://")?.1.split(['/', '?', '#']).next()?;
    let address = authority.rsplit('@').next()?;
    let host = match address.strip_prefix('[') {
        Some(ipv6) => ipv6.split(']').next(),
        None => address.split(':').next(),
    };
    host.filter(|host| !host.is_empty())
}
