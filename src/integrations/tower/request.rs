//! Describes a request without its secrets. No one chose to send these values, so a key only has
//! to contain a suspect word.

use http::Request;
use http::header::{COOKIE, HOST, HeaderName};

use crate::client::Client;
use crate::context::store::Realm;
use crate::protocol::limits::cut_copy;
use crate::protocol::propagation::percent_decode;
use crate::protocol::value::Map;
use crate::scrub::FILTERED;

const SECRET: &str = "auth token secret password passwd pwd key jwt bearer sso saml csrf xsrf \
    credentials session sid identity signature";
const PERSONAL: &str = "forwarded -ip remote- via -user";
const MAX_HEADERS: usize = 40;

/// The URL without credentials or query.
pub(super) fn url<B>(request: &Request<B>) -> String {
    let uri = request.uri();
    let authority = uri
        .authority()
        .map(|it| it.as_str())
        .or_else(|| request.headers().get(HOST)?.to_str().ok());
    let host = authority
        .and_then(|it| it.rsplit('@').next())
        .and_then(|it| it.split(['/', '?', '#']).next());
    format!(
        "{}://{}{}",
        uri.scheme_str().unwrap_or("http"),
        host.unwrap_or("localhost"),
        uri.path()
    )
}

/// The event's `request`. It has no cookies and no body.
pub(super) fn describe<B>(request: &Request<B>, client: &Client) -> Map {
    let send_default_pii = client.settings.send_default_pii;
    let shown = |key: &str, value: &str| {
        let key = key.to_ascii_lowercase();
        let mut words =
            SECRET.split_whitespace().chain(PERSONAL.split(' ').filter(|_| !send_default_pii));
        if words.any(|word| key.contains(word)) {
            FILTERED.to_owned()
        } else {
            cut_copy(value, 512)
        }
    };
    // An isolated route has a sampling context of its own, and must not read the caller's here.
    let is_sent =
        |name: &HeaderName| name != COOKIE && (name != "baggage" || client.realm == Realm::SHARED);
    let headers = request.headers().iter().filter(|(name, _)| is_sent(name)).take(MAX_HEADERS);
    let headers = headers.map(|(name, value)| {
        let value = String::from_utf8_lossy(value.as_bytes());
        // A referrer's query is as likely to hold a secret as this request's.
        let value =
            if name == "referer" { value.split('?').next().unwrap_or_default() } else { &value };
        (cut_copy(name.as_str(), 100), shown(name.as_str(), value))
    });
    let mut described = Map::from([
        ("method".to_owned(), request.method().as_str().into()),
        ("url".to_owned(), url(request).into()),
        ("headers".to_owned(), headers.collect()),
    ]);
    if let Some(query) = request.uri().query().filter(|query| !query.is_empty()) {
        let pair = |pair: &str| match pair.split_once('=') {
            Some((key, value)) => format!("{key}={}", shown(&percent_decode(key), value)),
            None => pair.to_owned(),
        };
        let pairs: Vec<_> = query.split('&').take(MAX_HEADERS).map(pair).collect();
        described.insert("query_string".to_owned(), pairs.join("&").into());
    }
    described
}
