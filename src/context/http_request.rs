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

/// The method, the URL and the query, and then each header's name and value, one to a line. None of
/// them can hold a line break.
#[derive(Clone, Debug)]
pub(crate) struct HttpRequest(Arc<[u8]>);

impl HttpRequest {
    /// `url` comes in pieces, and has neither credentials nor a query. Cookies are not even copied.
    pub(crate) fn new<'a>(
        method: &str,
        url: &[&str],
        query: &str,
        headers: impl Iterator<Item = (&'a str, &'a [u8])>,
    ) -> Self {
        let mut lines = SCRATCH.try_with(Cell::take).unwrap_or_default();
        lines.extend_from_slice(prefix(method, MAX_VALUE_BYTES).as_bytes());
        lines.push(b'\n');
        url.iter()
            .for_each(|piece| lines.extend_from_slice(prefix(piece, MAX_VALUE_BYTES).as_bytes()));
        add_line(&mut lines, prefix(query, MAX_QUERY_BYTES).as_bytes(), MAX_QUERY_BYTES);
        for (name, value) in headers.filter(|(name, _)| *name != "cookie").take(MAX_HEADERS) {
            add_line(&mut lines, name.as_bytes(), MAX_VALUE_BYTES);
            add_line(&mut lines, value, MAX_VALUE_BYTES);
        }
        let head = Self(lines[..].into());
        if lines.capacity() <= 2 * MAX_QUERY_BYTES {
            lines.clear();
            let _ = SCRATCH.try_with(|scratch| scratch.set(lines));
        }
        head
    }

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
        let [method, url, query] = [(); 3].map(|()| lines.next().unwrap_or_default());
        let headers = std::iter::from_fn(|| lines.next().zip(lines.next()))
            .filter(|(name, _)| shows_baggage || *name != "baggage")
            .map(|(name, value)| {
                // A referrer's query is as likely to hold a secret as this request's.
                let end = value.find('?').filter(|_| name == "referer").unwrap_or(value.len());
                (cut_copy(name, 100), shown(name, &value[..end]))
            });
        let mut described = Map::from([
            ("method".to_owned(), method.into()),
            ("url".to_owned(), url.into()),
            ("headers".to_owned(), headers.collect()),
        ]);
        if !query.is_empty() {
            let pairs: Vec<_> = query.split('&').take(MAX_HEADERS).collect();
            described.insert("query_string".to_owned(), scrubber.query(&pairs.join("&")).into());
        }
        described
    }
}

fn add_line(lines: &mut Vec<u8>, text: &[u8], max_bytes: usize) {
    lines.push(b'\n');
    lines.extend_from_slice(&text[..text.len().min(max_bytes)]);
}
