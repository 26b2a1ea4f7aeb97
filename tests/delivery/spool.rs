//! The disk spool: what it keeps, for how long, and who sends it.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use tempfile::{TempDir, tempdir};
use test_support::{FakeSentry, PATIENCE, Reply, is_child};
use tracing_sentry_router::transport::{Request, Response, Transport};
use tracing_sentry_router::{Builder, Category, Reason};

use crate::harness::*;

/// The finished files of all projects, oldest first.
pub fn files(spool: &Path) -> Vec<PathBuf> {
    let list =
        |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten().map(|e| e.path());
    let mut files: Vec<_> = list(spool).flat_map(|project| list(&project)).collect();
    files.retain(|file| file.to_string_lossy().ends_with(".v1.gz"));
    files.sort_by_key(|file| file.file_name().map(ToOwned::to_owned));
    files
}

/// In a child: the router that [`leave_in_spool`] asked for.
pub fn child_builder() -> Builder {
    app(given("DSN")).spool_dir(given("SPOOL"))
}

/// In a child: runs `work` and shuts down.
pub fn run_and_shut_down(builder: Builder, work: impl FnOnce()) {
    let _guard = install(builder.shutdown_timeout(PATIENCE)).guard();
    work();
}

/// Runs the calling test in a child while the server is down, then brings the server up.
pub fn leave_in_spool() -> (FakeSentry, TempDir) {
    let (sentry, spool) = (FakeSentry::down(), tempdir().unwrap());
    let stderr = finish(child(&sentry.dsn("app")).env("SPOOL", spool.path()));
    assert_eq!(warnings(&stderr), [""; 0]);
    sentry.come_up();
    (sentry, spool)
}

#[test]
fn errors_raised_in_an_outage_survive_kill_9_and_reach_their_own_projects() {
    if is_child() {
        install(child_builder().route("other", given("OTHER")).attach_stacktrace(true));
        errors(100);
        tracing::error!(target: "other", "not for app");
        return std::thread::sleep(PATIENCE);
    }
    let (sentry, spool) = (FakeSentry::down(), tempdir().unwrap());
    let mut command = child(&sentry.dsn("app"));
    command.env("OTHER", sentry.dsn("other")).env("SPOOL", spool.path());
    let mut process = command.stdout(std::process::Stdio::null()).spawn().unwrap();
    eventually("all are on disk", || files(spool.path()).len() == 101);
    process.kill().and_then(|()| process.wait()).unwrap();
    sentry.come_up();

    // The DSNs have changed routes, and nothing is logged or flushed.
    let builder = app(sentry.dsn("other")).route("other", sentry.dsn("app"));
    let router = builder.spool_dir(spool.path()).build().unwrap();

    sentry.wait_for("app", |inbox| inbox.requests.len() >= 100);
    assert!(router.flush(PATIENCE));
    assert_eq!(sentry.project("app").messages().into_iter().collect::<HashSet<_>>().len(), 100);
    assert_eq!(sentry.project("other").messages(), ["not for app"]);
    assert_eq!(files(spool.path()).len(), 0);
}

#[test]
#[cfg(unix)]
fn what_is_unsent_at_exit_is_sent_by_the_next_run_for_every_project() {
    if is_child() {
        install(child_builder().flush_on_exit(true).shutdown_timeout(Duration::from_secs(4)));
        errors(2);
        transactions(10);
        return log();
    }
    let gate = Gate::default();
    let (sentry, spool) = {
        let gate = gate.clone();
        let reply = move |_: &_| if gate.arrivals() == 0 { Reply::Silence } else { Reply::OK };
        (FakeSentry::replying(reply), tempdir().unwrap())
    };
    let dsns = format!("{}|{}", sentry.dsn("first"), sentry.dsn("second"));
    finish(child(&dsns).env("SPOOL", spool.path()));
    gate.open();
    gate.pass();

    assert!(deliver(app(dsns).spool_dir(spool.path()), || {}).1);

    for inbox in ["first", "second"].map(|project| sentry.project(project)) {
        let counts =
            [inbox.errors(), inbox.transactions(), inbox.batched("log")].map(|it| it.len());
        assert_eq!(counts, [2, 10, 1]);
    }
}

#[test]
fn shutdown_does_not_wait_for_a_dead_server_once_all_is_on_disk() {
    if is_child() {
        return run_and_shut_down(child_builder(), || transactions(5));
    }
    let began = Instant::now();

    let (_, spool) = leave_in_spool();

    assert!(began.elapsed() < PATIENCE / 2);
    assert_eq!(files(spool.path()).len(), 5);
}

#[test]
fn what_runs_out_of_retries_or_room_is_sent_later_in_the_same_run() {
    let (sentry, spool) = (FakeSentry::down(), tempdir().unwrap());
    let builder = app(sentry.dsn("app")).spool_dir(spool.path()).max_retries(0);
    let (encoded, each_encoded) = std::sync::mpsc::channel();
    let builder = builder.before_send_transaction(move |it| encoded.send(()).ok().map(|()| it));
    let router = builder.max_queue_bytes(64 * 1024).build().unwrap();
    for _ in 0..150 {
        run(&router, || transactions(1));
        each_encoded.recv_timeout(PATIENCE).unwrap();
    }
    assert!(stats(&router).spooled(Category::Transaction) > 80, "{}", stats(&router));
    assert!(!router.flush(BRIEFLY));

    sentry.come_up();

    assert!(router.flush(PATIENCE), "{}", stats(&router));
    assert_eq!(sentry.project("app").transactions().len(), 150);
    assert_eq!(stats(&router).spooled(Category::Transaction), 0);
}

#[test]
fn whatever_the_server_answers_leaves_no_file() {
    let ((sentry, _), spool) =
        (scripted(vec![status(500), limit(429, "0:error")]), tempdir().unwrap());

    // A client report could take one of the two refusals.
    let builder = app(sentry.dsn("app")).spool_dir(spool.path()).send_client_reports(false);
    let (router, _) = deliver(builder, || errors(10));

    assert_eq!(stats(&router).sent(Category::Error), 8);
    assert_eq!(files(spool.path()).len(), 0);
}

#[test]
fn a_full_spool_gives_up_transactions_before_errors_and_counts_them() {
    const ROOM: usize = 20;
    let (sentry, spool) = (FakeSentry::down(), tempdir().unwrap());
    let builder = app(sentry.dsn("app")).spool_dir(spool.path()).spool_max_bytes(ROOM * 4096);
    let router = builder.max_queue_bytes(32 * 1024).build().unwrap();

    for round in 0..100 {
        run(&router, || if round % 10 == 0 { errors(1) } else { transactions(1) });
        router.flush(Duration::from_millis(10));
        assert!(files(spool.path()).len() <= ROOM + 1, "one more may be seen while listing");
    }
    sentry.come_up();
    router.flush(PATIENCE);

    let (inbox, stats) = (sentry.project("app"), stats(&router));
    assert_eq!(inbox.errors().len(), 10);
    assert!(inbox.reported("cache_overflow", "transaction") > 0, "{stats}");
    assert_eq!(inbox.transactions().len() as u64 + stats.dropped(Category::Transaction), 90);
}

#[test]
fn files_past_their_age_are_dropped_and_counted() {
    if is_child() {
        return run_and_shut_down(child_builder(), || errors(3));
    }
    let (sentry, spool) = leave_in_spool();

    let builder = app(sentry.dsn("app")).spool_dir(spool.path());
    let (router, _) = deliver(builder.spool_max_age(Duration::from_millis(1)), || {});

    assert_eq!(stats(&router).dropped_for(Category::Error, Reason::CacheOverflow), 3);
    assert_eq!(sentry.project("app").reported("cache_overflow", "error"), 3);
    assert_eq!((sentry.project("app").errors().len(), files(spool.path()).len()), (0, 0));
}

#[test]
fn processes_that_share_a_spool_send_each_envelope_once() {
    if is_child() {
        return run_and_shut_down(child_builder(), || errors(100));
    }
    let (sentry, spool) = leave_in_spool();

    let mut command = child(&sentry.dsn("app"));
    command.env("SPOOL", spool.path()).stdout(std::process::Stdio::null());
    let processes = [(); 4].map(|()| command.spawn().unwrap());
    assert!(processes.into_iter().all(|mut process| process.wait().unwrap().success()));

    let errors = sentry.project("app").errors();
    let ids: HashSet<_> = errors.iter().map(|error| &error["event_id"]).collect();
    assert_eq!((errors.len(), ids.len()), (500, 500));
    assert_eq!(files(spool.path()).len(), 0);
}

#[test]
fn a_file_of_version_1_is_sent() {
    const NAME: &str = "1797544800000000-00c0ffee00c0ffee-error.1-attachment.5.v1.gz";
    struct Collect(std::sync::mpsc::Sender<Vec<u8>>);
    impl Transport for Collect {
        fn send(&self, request: &Request<'_>) -> std::io::Result<Response> {
            self.0.send(request.envelope().into_owned()).unwrap();
            Ok(Response::new(200))
        }
    }
    let spool = tempdir().unwrap();
    let folder = spool.path().join("42-522cb08b5e39f1b5");
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/delivery/fixtures").join(NAME);
    fs::create_dir(&folder).and_then(|()| fs::copy(fixture, folder.join(NAME))).unwrap();
    let (sender, sent) = std::sync::mpsc::channel();

    let builder = app("http://anykey@sentry.test/42").transport(Collect(sender));
    let (router, _) = deliver(builder.spool_dir(spool.path()).spool_max_age(Duration::MAX), || {});

    let envelope = test_support::Envelope::parse(sent.try_recv().unwrap()).unwrap();
    assert_eq!(envelope.header["event_id"], "0a1b2c3d4e5f4a6b8c7d9e0f1a2b3c4d");
    assert!(envelope.header["sent_at"].is_string());
    assert_eq!(envelope.items[0].json()["logentry"]["formatted"], "from version 1");
    assert_eq!(envelope.items[1].payload, b"hello");
    assert_eq!(stats(&router).sent(Category::Attachment), 5);
}

#[test]
fn a_file_that_never_gets_through_is_given_up_while_the_server_is_well() {
    let sentry = FakeSentry::replying(|request| {
        let is_poison = request.envelope.mentions("poison");
        if is_poison { Reply::Reset } else { Reply::OK }
    });
    let spool = tempdir().unwrap();
    let router = app(sentry.dsn("app")).spool_dir(spool.path()).max_retries(0).build().unwrap();

    run(&router, || tracing::error!(target: "app", "poison"));
    eventually("it is dropped", || {
        run(&router, || transactions(1));
        stats(&router).dropped_for(Category::Error, Reason::NetworkError) == 1
    });

    eventually("nothing is left", || router.flush(PATIENCE));
    assert_eq!(files(spool.path()).len(), 0);
}

#[test]
fn an_error_that_never_gets_through_holds_up_no_spooled_transaction() {
    let has_failed_once = AtomicBool::new(false);
    let sentry = FakeSentry::replying(move |request| {
        let is_poison = request.envelope.mentions("poison");
        if is_poison || !has_failed_once.swap(true, SeqCst) { Reply::Reset } else { Reply::OK }
    });
    let spool = tempdir().unwrap();
    let router = app(sentry.dsn("app")).spool_dir(spool.path()).max_retries(0).build().unwrap();

    run(&router, || {
        tracing::error!(target: "app", "poison");
        transactions(1);
    });

    sentry.wait_for("app", |inbox| inbox.transactions().len() == 1);
}
