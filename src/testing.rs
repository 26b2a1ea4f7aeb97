//! Asserts in your own tests what each project would have received, with no network.
//! Needs the feature `testing`.
//!
//! ```
//! use tracing_sentry_router::{Router, testing::TestSentry};
//!
//! let sentry = TestSentry::new();
//! let router = Router::builder()
//!     .route("billing", sentry.dsn("billing"))
//!     .fallback(sentry.dsn("app"))
//!     .transport(sentry.clone())
//!     .build()?;
//!
//! sentry.run(&router, || tracing::error!(target: "billing::ledger", order = 7, "card declined"));
//!
//! let error = &sentry.errors("billing")[0];
//! assert_eq!(error["logentry"]["formatted"], "card declined");
//! assert_eq!(error["extra"]["order"], 7);
//! assert!(sentry.errors("app").is_empty());
//! # Ok::<(), tracing_sentry_router::ConfigError>(())
//! ```

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tracing_subscriber::layer::SubscriberExt;

use crate::config::dsn::Dsn;
use crate::layer::SentryLayer;
use crate::protocol::Value;
use crate::router::handle::Router;
use crate::sys::{lock, stable_hash};
use crate::transport::{Request, Response, Transport};

/// A [`Transport`] that keeps what it is sent. Clones share it.
///
/// It sees the real payloads, after hooks, scrubbing and size limits. A `project` is a name that
/// was given to [`dsn`](Self::dsn), or any whole DSN, so that a test can use a real configuration.
#[derive(Clone, Debug, Default)]
pub struct TestSentry {
    /// By URL.
    received: Arc<Mutex<BTreeMap<String, Items>>>,
}

/// The type and payload of each item.
type Items = Vec<(Value, Value)>;

impl TestSentry {
    /// A transport that has received nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// A made-up DSN for a project of this name. Its host cannot exist.
    pub fn dsn(&self, project: &str) -> String {
        format!("http://test@sentry.invalid/{}", stable_hash(project.as_bytes()))
    }

    /// Runs `work` under a subscriber that has only `router`'s layer, then flushes. The subscriber
    /// is this thread's alone, so tests can run in parallel.
    ///
    /// # Panics
    ///
    /// If the router was built without a transport of its own, or the flush fails.
    pub fn run<T>(&self, router: &Router, work: impl FnOnce() -> T) -> T {
        let subscriber = tracing_subscriber::registry().with(SentryLayer::routed(router));
        assert!(
            router.state.has_own_transport(),
            "build the router with `.transport(sentry.clone())`"
        );
        let result = tracing::subscriber::with_default(subscriber, work);
        assert!(router.flush(Duration::from_secs(60)), "the router did not deliver everything");
        result
    }

    /// The project's error events, oldest first.
    pub fn errors(&self, project: &str) -> Vec<Value> {
        self.items(project, "event")
    }

    /// The project's transactions, in the order in which they ended.
    pub fn transactions(&self, project: &str) -> Vec<Value> {
        self.items(project, "transaction")
    }

    /// The payloads of one of Sentry's item types, such as `log`, `span`, `trace_metric`,
    /// `check_in`, `session` or `feedback`, oldest first. A batch is split into its entries, and an
    /// attachment is its text.
    pub fn items(&self, project: &str, item_type: &str) -> Vec<Value> {
        let url = Dsn::parse(project)
            .or_else(|_| Dsn::parse(&self.dsn(project)))
            .map(|dsn| dsn.envelope_url());
        let received = lock(&self.received);
        let all = received.get(&url.unwrap_or_default()).into_iter().flatten();
        let mut payloads: Vec<_> = all
            .filter(|(kind, _)| *kind == item_type)
            .map(|(_, payload)| payload.clone())
            .collect();
        let time = |payload: &Value| {
            payload["timestamp"].as_f64().or(payload["end_timestamp"].as_f64()).unwrap_or_default()
        };
        payloads.sort_by(|a, b| time(a).total_cmp(&time(b)));
        payloads
    }
}

impl Transport for TestSentry {
    fn send(&self, request: &Request<'_>) -> io::Result<Response> {
        let envelope = request.envelope();
        let mut rest = &envelope[..];
        take_line(&mut rest);
        let mut items = Vec::new();
        while !rest.is_empty() {
            let header = Value::parse(take_line(&mut rest));
            let length = header["length"].as_f64().unwrap_or_default() as usize;
            let payload = rest.split_off(..length).ok_or(io::ErrorKind::InvalidData)?;
            take_line(&mut rest);
            let payloads = match Value::parse(payload) {
                _ if header["type"] == "attachment" => {
                    vec![String::from_utf8_lossy(payload).as_ref().into()]
                }
                batch if header["item_count"] != Value::Null => {
                    batch["items"].as_array().unwrap_or_default().to_vec()
                }
                single => vec![single],
            };
            items.extend(payloads.into_iter().map(|payload| (header["type"].clone(), payload)));
        }
        lock(&self.received).entry(request.url().to_owned()).or_default().extend(items);
        Ok(Response::new(200))
    }
}

fn take_line<'a>(rest: &mut &'a [u8]) -> &'a [u8] {
    let mut halves = rest.splitn(2, |&byte| byte == b'\n');
    let line = halves.next().unwrap_or_default();
    *rest = halves.next().unwrap_or_default();
    line
}
