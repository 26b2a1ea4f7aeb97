//! Shows what a configuration does, by what it sends.

use std::io;
use std::sync::{Arc, Mutex};

use proptest::test_runner::{Config as Cases, RngSeed};
use serde_json::Value;
use test_support::{Envelope, PATIENCE, child_command, is_child};
use tracing_sentry_router::transport::{Request, Response, Transport};
use tracing_sentry_router::{Builder, Router, SentryLayer};
use tracing_subscriber::prelude::*;

pub const KEY: &str = "5ec2e75ec2e75ec2e75ec2e75ec2e7ab";

/// The DSN of a project whose id is its name. Only a [`Sent`] ever gets its envelopes.
pub fn dsn(project: &str) -> String {
    format!("https://{KEY}@sentry.invalid/{project}")
}

pub fn seeded(cases: u32) -> Cases {
    Cases { cases, rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..Cases::default() }
}

/// Each envelope, with the URL that it was for.
#[derive(Clone, Default)]
pub struct Sent(Arc<Mutex<Vec<(String, Envelope)>>>);

impl Transport for Sent {
    fn send(&self, request: &Request<'_>) -> io::Result<Response> {
        let envelope = Envelope::parse(request.envelope().into_owned()).expect("a valid envelope");
        self.0.lock().unwrap().push((request.url().to_owned(), envelope));
        Ok(Response::new(200))
    }
}

impl Sent {
    pub fn by(builder: Builder, work: impl FnOnce()) -> Self {
        let sent = Self::default();
        let router = builder.attach_stacktrace(false).transport(sent.clone()).build().unwrap();
        let subscriber = tracing_subscriber::registry().with(SentryLayer::routed(&router));
        tracing::subscriber::with_default(subscriber, work);
        assert!(router.flush(PATIENCE));
        sent
    }

    /// The URL and the payload of each item of a type.
    pub fn items(&self, kind: &str) -> Vec<(String, Value)> {
        let mut items = Vec::new();
        for (url, envelope) in self.0.lock().unwrap().iter() {
            items.extend(envelope.items_of(kind).map(|item| (url.clone(), item.json())));
        }
        items
    }

    /// `project: message` for each error, sorted.
    pub fn errors(&self) -> Vec<String> {
        let line = |(url, error): &(String, Value)| {
            format!("{}: {}", project_of(url), error["logentry"]["formatted"].as_str().unwrap())
        };
        let mut lines: Vec<_> = self.items("event").iter().map(line).collect();
        lines.sort();
        lines
    }

    pub fn only_error(&self, project: &str) -> Value {
        let mut errors = self.items("event");
        errors.retain(|(url, _)| project_of(url) == project);
        assert_eq!(errors.len(), 1, "errors of {project}: {errors:?}");
        errors.remove(0).1
    }
}

fn project_of(url: &str) -> &str {
    url.trim_end_matches("/envelope/").rsplit('/').next().unwrap()
}

/// Logs through the `log` bridge, whose targets need not be constants. The message is the target.
pub fn log_at(level: log::Level, target: &str, module_path: Option<&str>) {
    let mut record = log::Record::builder();
    record.level(level).target(target).module_path(module_path);
    tracing_log::format_trace(&record.args(format_args!("{target}")).build()).unwrap();
}

/// What is sent when each target logs one error.
pub fn errors_from(builder: Builder, targets: &[&str]) -> Sent {
    Sent::by(builder, || targets.iter().for_each(|target| log_at(log::Level::Error, target, None)))
}

/// The message that refuses a configuration. Neither it nor the builder may show the key.
pub fn refusal(builder: Builder) -> String {
    let error = builder.clone().build().expect_err("the configuration is refused");
    let shown = format!("{error} {error:?} {builder:?}");
    assert!(!shown.contains(&KEY[..8]), "the key is shown: {shown}");
    error.to_string()
}

pub fn from_env() -> Builder {
    Router::builder().env()
}

/// Runs `body` in a child process with these variables. A test may call this many times.
#[track_caller]
pub fn with_variables(variables: &[(&str, &str)], body: impl FnOnce()) {
    const CASE: &str = "CONFIG_TEST_CASE";
    let case = format!("{} {variables:?}", std::panic::Location::caller());
    if !is_child() {
        let output =
            child_command().envs(variables.iter().copied()).env(CASE, &case).output().unwrap();
        let [stdout, stderr] =
            [&output.stdout, &output.stderr].map(|out| String::from_utf8_lossy(out));
        assert!(output.status.success() && stdout.contains(CASE), "{case}\n{stdout}\n{stderr}");
    } else if std::env::var(CASE).unwrap() == case {
        body();
        println!("{CASE} ran");
    }
}
