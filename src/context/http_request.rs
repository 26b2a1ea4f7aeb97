//! The head of an HTTP request that is being served.
//!
//! Most requests send nothing to Sentry, so the head is only copied into one buffer here. It is
//! scrubbed and turned into maps in the background, for each event that shows it.

use std::cell::Cell;
use std::sync::Arc;

use crate::protocol::Map;
use crate::protocol::limits::{cut_copy, prefix};
use crate::scrub::{FILTERED, Scrubber};

const MAX_HEADERS: usize = 40;
const MAX_VALUE_BYTES: usize = 2048;
const MAX_QUERY_BYTES: usize = 8192;

thread_local! {
    /// A head is written here first, so that it takes one allocation of the right size.
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Each header's name and value, and then the parts of the [`RequestLine`], one to a line. None of
/// them can hold a line break.
#[derive(Clone, Debug)]
pub(crate) struct HttpRequest(Arc<[u8]>);

/// What a request asks for.
pub(crate) struct RequestLine<'a> {
    pub(crate) method: &'a str,
    pub(crate) scheme: &'a str,
    /// From the URL or from `Host`, as it came.
    pub(crate) authority: Option<&'a [u8]>,
    pub(crate) path: &'a str,
    pub(crate) query: &'a str,
}

impl RequestLine<'_> {
    /// Without credentials or query. If no host is known it is the path alone.
    pub(crate) fn url(&self) -> String {
        let authority =
            self.authority.filter(|it| it.is_ascii()).and_then(|it| str::from_utf8(it).ok());
        match authority.and_then(|it| it.rsplit('@').next()?.split(['/', '?', '#']).next()) {
            Some(host) => [self.scheme, "://", host, self.path].concat(),
            None => self.path.to_owned(),
        }
    }
}

/// Takes the headers one by one, so that middleware needs only one pass over them.
pub(crate) struct HeadWriter {
    lines: Vec<u8>,
    headers: usize,
}

impl HeadWriter {
    #[inline]
    pub(crate) fn new() -> Self {
        Self { lines: SCRATCH.try_with(Cell::take).unwrap_or_default(), headers: 0 }
    }

    /// `name` is in lower case. Cookies are not even copied.
    #[inline]
    pub(crate) fn header(&mut self, name: &str, value: &[u8]) {
        if self.headers < MAX_HEADERS && name != "cookie" {
            self.headers += 1;
            self.line(name.as_bytes());
            self.line(value);
        }
    }

    #[inline(never)]
    fn line(&mut self, text: &[u8]) {
        self.lines.extend_from_slice(&text[..text.len().min(MAX_VALUE_BYTES)]);
        self.lines.push(b'\n');
    }

    pub(crate) fn finish(mut self, line: &RequestLine<'_>) -> HttpRequest {
        // If an authority were cut, what is left of a password could pass for its host.
        let authority = line.authority.filter(|it| it.len() <= MAX_VALUE_BYTES);
        for part in [
            line.method.as_bytes(),
            line.scheme.as_bytes(),
            authority.unwrap_or_default(),
            prefix(line.path, MAX_VALUE_BYTES).as_bytes(),
        ] {
            self.line(part);
        }
        self.lines.extend_from_slice(prefix(line.query, MAX_QUERY_BYTES).as_bytes());
        let head = HttpRequest(self.lines[..].into());
        if self.lines.capacity() <= 2 * MAX_QUERY_BYTES {
            self.lines.clear();
            let _ = SCRATCH.try_with(|scratch| scratch.set(self.lines));
        }
        head
    }
}

impl HttpRequest {
    pub(crate) fn size(&self) -> usize {
        self.0.len()
    }

    /// An event's `request`. An isolated route must not read the caller's sampling context in `baggage`.
    pub(crate) fn describe(&self, scrubber: &Scrubber, shows_baggage: bool) -> Map {
        let shown = |name: &str, value: &str| {
            if scrubber.is_secret_header(name) { FILTERED.to_owned() } else { cut_copy(value, 512) }
        };
        let text = String::from_utf8_lossy(&self.0);
        let mut lines = text.split('\n');
        let [query, path, authority, scheme, method] =
            [(); 5].map(|()| lines.next_back().unwrap_or_default());
        let authority = Some(authority.as_bytes()).filter(|it| !it.is_empty());
        let url = RequestLine { method, scheme, authority, path, query }.url();
        let headers = std::iter::from_fn(|| lines.next().zip(lines.next()))
            .filter(|(name, _)| shows_baggage || *name != "baggage")
            .map(|(name, value)| {
                // A referrer's query is as likely to hold a secret as this request's.
                let end = value.find('?').filter(|_| name == "referer").unwrap_or(value.len());
                (cut_copy(name, 100), shown(name, &value[..end]))
            });
        let mut described =
            Map::from([("url".to_owned(), url.into()), ("headers".to_owned(), headers.collect())]);
        // A caller may send any word as its method, and Sentry takes only these.
        let is_allowed = |byte: u8| byte.is_ascii_alphabetic() || b"-_".contains(&byte);
        if (3..=32).contains(&method.len()) && method.bytes().all(is_allowed) {
            described.insert("method".to_owned(), method.into());
        }
        if !query.is_empty() {
            let pairs: Vec<_> = query.split('&').take(MAX_HEADERS).collect();
            described.insert("query_string".to_owned(), scrubber.query(&pairs.join("&")).into());
        }
        described
    }
}
