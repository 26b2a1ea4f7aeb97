//! Sends many texts through one router.

use std::fmt;

use serde_json::Value;
use test_support::FakeSentry;
use tracing::error;

use crate::common::{app, flush, run_on};

/// Prints its text for `{:?}`.
struct Prints<'a>(&'a str);

impl fmt::Debug for Prints<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

fn each<T: AsRef<str>>(texts: &[T], log: impl Fn(usize, &str)) -> Vec<Value> {
    let sentry = FakeSentry::start();
    let router = app(&sentry).attach_stacktrace(false).build().unwrap();
    run_on(&router, || {
        for (index, text) in texts.iter().enumerate() {
            log(index, text.as_ref());
            if index % 20 == 19 {
                flush(&router);
            }
        }
    });
    let mut events = sentry.project("app").errors();
    events.sort_by_key(|event| event["extra"]["index"].as_u64());
    assert_eq!(events.len(), texts.len());
    events
}

/// An event for each text: `error = %e` after a `%`, `error = ?e` after a `?`, or else a message.
pub fn events<T: AsRef<str>>(texts: &[T]) -> Vec<Value> {
    each(texts, |index, text| match text.split_at_checked(1) {
        Some(("%", text)) => error!(index, error = %text, "failed"),
        Some(("?", text)) => error!(index, error = ?Prints(text), "failed"),
        _ => error!(index, "{text}"),
    })
}

/// What is sent of each text as the value of a field.
pub fn scrubbed<T: AsRef<str>>(texts: &[T]) -> Vec<String> {
    let events = each(texts, |index, text| error!(index, text, "failed"));
    events.iter().map(|event| event["extra"]["text"].as_str().unwrap().to_owned()).collect()
}
