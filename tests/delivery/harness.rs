//! What the delivery tests share.

use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use test_support::{FakeSentry, PATIENCE, Reply, child_command};
use tracing::Dispatch;
use tracing_sentry_router::{Builder, ProjectStats, Router, SentryLayer};
use tracing_subscriber::{prelude::*, registry};

pub use crate::common::install;

/// For a flush that is expected to run out of time.
pub const BRIEFLY: Duration = Duration::from_millis(300);

/// Sends the target `app` to `dsn`: errors, every trace, and warnings as logs.
pub fn app(dsn: impl Into<String>) -> Builder {
    let builder = Router::builder().route("app", dsn.into()).traces_sample_rate(1.0);
    builder
        .log_filter("off,app::log=info")
        .attach_stacktrace(false)
        .max_breadcrumbs(0)
        .flush_on_exit(false)
}

pub fn dispatch(router: &Router) -> Dispatch {
    Dispatch::new(registry().with(SentryLayer::routed(router)))
}

pub fn run(router: &Router, work: impl FnOnce()) {
    tracing::dispatcher::with_default(&dispatch(router), work);
}

/// Builds the router, runs `work` and flushes. Also returns what the flush did.
pub fn deliver(builder: Builder, work: impl FnOnce()) -> (Router, bool) {
    let router = builder.build().unwrap();
    run(&router, work);
    let is_delivered = router.flush(PATIENCE);
    (router, is_delivered)
}

pub fn errors(count: usize) {
    (0..count).for_each(|number| tracing::error!(target: "app", "error {number}"));
}

/// Each has one child span.
pub fn transactions(count: usize) {
    for _ in 0..count {
        let _request = tracing::info_span!(target: "app", "request").entered();
        drop(tracing::info_span!(target: "app", "step"));
    }
}

pub fn log() {
    tracing::info!(target: "app::log", "a log");
}

/// The statistics of a router's only project.
pub fn stats(router: &Router) -> ProjectStats {
    let [stats] = router.stats().try_into().expect("one project");
    stats
}

pub fn stats_of(router: &Router, dsn: &str) -> ProjectStats {
    let address = dsn.split_once('@').unwrap().1;
    router.stats().into_iter().find(|stats| stats.project().ends_with(address)).unwrap()
}

/// Waits for something that gives no signal.
pub fn eventually(what: &str, mut is_so: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_so() {
        assert!(began.elapsed() < PATIENCE, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A server that gives these replies to its first requests, then accepts. Also counts requests.
pub fn scripted(replies: Vec<Reply>) -> (FakeSentry, impl Fn() -> usize) {
    let seen = Arc::new(AtomicUsize::new(0));
    let count = seen.clone();
    let next = move |_: &_| replies.get(seen.fetch_add(1, SeqCst)).cloned().unwrap_or(Reply::OK);
    (FakeSentry::replying(next), move || count.load(SeqCst))
}

pub fn status(code: u16) -> Reply {
    Reply::Status(code, Vec::new())
}

pub fn limit(code: u16, limits: &str) -> Reply {
    Reply::Status(code, vec![("X-Sentry-Rate-Limits", limits.to_owned())])
}

/// Holds threads until it is opened.
#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<(bool, usize)>, Condvar)>);

impl Gate {
    /// A server that accepts each request once the gate is open.
    pub fn server(&self) -> FakeSentry {
        let gate = self.clone();
        FakeSentry::replying(move |_| {
            gate.pass();
            Reply::OK
        })
    }

    pub fn pass(&self) {
        let mut state = self.0.0.lock().unwrap();
        state.1 += 1;
        drop(self.0.1.wait_while(state, |(is_open, _)| !*is_open));
    }

    pub fn arrivals(&self) -> usize {
        self.0.0.lock().unwrap().1
    }

    pub fn open(&self) {
        self.0.0.lock().unwrap().0 = true;
        self.0.1.notify_all();
    }
}

/// The calling test in a new process, which finds `dsn` through [`given`]`("DSN")`.
pub fn child(dsn: &str) -> Command {
    let mut command = child_command();
    command.env("DSN", dsn);
    command
}

pub fn given(name: &str) -> String {
    std::env::var(name).expect("set by the parent")
}

/// Runs a child that must succeed, and returns its standard error.
pub fn finish(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "the child failed: {}\n{stderr}", output.status);
    stderr
}

pub fn warnings(stderr: &str) -> Vec<&str> {
    stderr.lines().filter(|line| line.starts_with("tracing-sentry-router: warning:")).collect()
}

/// The threads of this process that belong to the crate.
#[cfg(target_os = "linux")]
pub fn our_threads() -> Vec<String> {
    let tasks = std::fs::read_dir("/proc/self/task").unwrap().flatten();
    let names = tasks.filter_map(|task| std::fs::read_to_string(task.path().join("comm")).ok());
    // The bridge's client of the official SDK has a thread for sessions, which the tests turn on.
    let is_ours =
        |name: &String| name.starts_with("sentry-") && !name.starts_with("sentry-session");
    names.filter(is_ours).map(|name| name.trim().to_owned()).collect()
}

/// Why the router's only project fails a test event.
pub fn verify_error(builder: Builder) -> tracing_sentry_router::VerifyError {
    builder.build().unwrap().verify()[0].result().unwrap_err().clone()
}
