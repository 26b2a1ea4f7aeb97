//! Runs a test's program in a child, with the routes `billing`, `search` and the fallback `app`.

use std::process::{Command, ExitStatus};

use serde_json::Value;
use test_support::{FakeSentry, PATIENCE, child_command, is_child};
use tracing_sentry_router::{Builder, Route, Router};

use crate::common::texts;

/// The code of the route `billing`.
pub mod billing {
    #[inline(never)]
    pub fn run(work: fn()) {
        work();
        std::hint::black_box(());
    }
}

/// The child's configuration.
pub fn routes() -> Builder {
    let dsn = |project: &str| std::env::var(format!("DSN_{project}")).unwrap();
    let billing = Route::new(dsn("billing")).targets(["billing", "endings::harness::billing"]);
    let builder = Router::builder().route("billing", billing).route("search", dsn("search"));
    builder.fallback(dsn("app")).shutdown_timeout(PATIENCE).env()
}

pub fn with_sessions() -> Builder {
    routes().release("shop@1").auto_session_tracking(true)
}

pub fn child(sentry: &FakeSentry) -> Command {
    let mut command = child_command();
    command.envs(["billing", "search", "app"].map(|it| (format!("DSN_{it}"), sentry.dsn(it))));
    command
}

pub struct Ended {
    pub sentry: FakeSentry,
    pub status: ExitStatus,
    pub stderr: String,
}

/// Runs `program` in the child and returns `None` there.
pub fn run(program: impl FnOnce()) -> Option<Ended> {
    if is_child() {
        program();
        return None;
    }
    Some(run_with(&[]))
}

pub fn run_with(variables: &[(&str, &str)]) -> Ended {
    let sentry = FakeSentry::start();
    let output = child(&sentry).envs(variables.iter().copied()).output().unwrap();
    Ended { sentry, status: output.status, stderr: String::from_utf8_lossy(&output.stderr).into() }
}

/// The value of `CASE` in the child.
pub fn case() -> String {
    std::env::var("CASE").unwrap()
}

impl Ended {
    /// Each event as its project, and its exception or message.
    pub fn events(&self) -> Vec<String> {
        let of_project = |project: &'static str| {
            let errors = self.sentry.project(project).errors().into_iter();
            errors.map(move |error| format!("{project} {}", title(&error)))
        };
        ["app", "billing", "search"].into_iter().flat_map(of_project).collect()
    }

    pub fn last_session(&self, project: &str) -> String {
        texts(&self.sentry.project(project).payloads("session").into(), "status").pop().unwrap()
    }

    #[cfg(unix)]
    #[track_caller]
    pub fn assert_died_by(&self, signal: i32) {
        let found = std::os::unix::process::ExitStatusExt::signal(&self.status);
        assert_eq!(found, Some(signal), "{}\n{}", self.status, self.stderr);
    }
}

fn title(error: &Value) -> String {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    match error["exception"]["values"].as_array().and_then(|all| all.last()) {
        Some(last) => format!("{}: {}", text(&last["type"]), text(&last["value"])),
        None => text(&error["logentry"]["formatted"]),
    }
}

pub fn frames(error: &Value) -> &Value {
    let holder = if error["exception"].is_null() { "threads" } else { "exception" };
    &error[holder]["values"][0]["stacktrace"]["frames"]
}
