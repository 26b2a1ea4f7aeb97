//! Puts a busy program through many faults at once, ends it in each way in turn, and checks that
//! every error that it captured was delivered, spooled or counted.
//!
//! ```sh
//! cargo run --release --example soak [SHUTDOWN_TIMEOUT_IN_SECONDS]
//! ```
//!
//! It needs Linux with glibc, takes about 20 seconds, and talks only to its own servers on loopback.
//! A debug build on a busy machine needs a longer timeout than the default to encode its backlog.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::collections::HashSet;
use std::ffi::{c_int, c_void};
use std::fs::File;
use std::hint::black_box;
use std::io::Read;
use std::os::unix::process::ExitStatusExt;
use std::panic::catch_unwind;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use test_support::{FakeSentry, Reply};
use tracing::{error, info, info_span};
use tracing_sentry_router::data::Breadcrumb;
use tracing_sentry_router::{Route, Router, SentryLayer, add_breadcrumb, set_flag};
use tracing_subscriber::prelude::*;

/// Each with the status that a shell would show, and the errors that the ending itself captures.
/// A panic is two, as the program's hook logs it.
const ENDINGS: [(&str, i32, u64); 7] = [
    ("return", 0, 0),
    ("exit", 3, 0),
    ("panic", 101, 2),
    ("aborting hook", 128 + libc::SIGABRT, 2),
    ("SIGTERM", 128 + libc::SIGTERM, 0),
    ("SIGSEGV", 128 + libc::SIGSEGV, 1),
    ("stack overflow", 128 + libc::SIGABRT, 1),
];
const STALLED_PROJECTS: usize = 200;
const PHASE: Duration = Duration::from_millis(150);

static CAPTURED: AtomicU64 = AtomicU64::new(0);
static IS_RUNNING: AtomicBool = AtomicBool::new(false);
static IS_OUT_OF_THREADS: AtomicBool = AtomicBool::new(false);
static HOOK_ABORTS: AtomicBool = AtomicBool::new(false);

#[global_allocator]
static ALLOCATOR: Logging = Logging;
struct Logging;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Logging {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() >= 64 * 1024 && IS_RUNNING.load(SeqCst) {
            info!(bytes = layout.size(), "a large allocation");
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

type Pointer = *mut c_void;

/// Stands in for the limit on threads, which does not bind root.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(a: Pointer, b: Pointer, c: Pointer, d: Pointer) -> c_int {
    if IS_OUT_OF_THREADS.load(SeqCst) {
        return libc::EAGAIN;
    }
    // SAFETY: the next symbol of this name is the C library's function, which takes four pointers.
    unsafe {
        let real: unsafe extern "C" fn(Pointer, Pointer, Pointer, Pointer) -> c_int =
            std::mem::transmute(libc::dlsym(libc::RTLD_NEXT, c"pthread_create".as_ptr()));
        real(a, b, c, d)
    }
}

fn request(number: u64) {
    let _request = info_span!("request", number).entered();
    for row in 0..3 {
        set_flag("new_checkout", row);
        info!(row, "handled a row");
    }
    let _charge = info_span!(target: "billing", "charge").entered();
    if number.is_multiple_of(16) {
        add_breadcrumb(Breadcrumb::new("query", "secret: b ".repeat(100_000)));
    }
    if number.is_multiple_of(4) {
        CAPTURED.fetch_add(2, SeqCst);
        catch_unwind(|| panic!("overflow in {number}")).unwrap_err();
    } else {
        CAPTURED.fetch_add(1, SeqCst);
        error!(target: "billing", number, "declined");
    }
    std::thread::sleep(Duration::from_millis(5));
}

fn recurse(depth: u64) -> u64 {
    if black_box(true) { recurse(black_box([depth; 32])[1] + 1) + 1 } else { 0 }
}

fn start_router(arguments: &[String]) {
    let [seconds, spool, app, billing, stalled @ ..] = arguments else {
        panic!("too few arguments")
    };
    let billing = Route::new(billing).sample_rate(0.8).scrub_values(["regex:card-\\d+"]);
    let mut builder = Router::builder().fallback(app).route("billing", billing);
    for (index, dsn) in stalled.iter().enumerate() {
        builder = builder.route(format!("stalled_{index}"), dsn);
    }
    let builder = builder.spool_dir(spool).no_proxy("*").log_filter("info").traces_sample_rate(1.0);
    let builder = builder.shutdown_timeout(Duration::from_secs(seconds.parse().expect("seconds")));
    let router = builder.flush_on_signal(true).capture_crashes(true).build().expect("valid routes");
    tracing_subscriber::registry().with(SentryLayer::routed(router)).init();
    std::panic::set_hook(Box::new(|info| {
        error!("{info}");
        HOOK_ABORTS.load(SeqCst).then(|| std::process::abort());
    }));
}

/// The child. It prints how many errors it has captured, and then ends.
fn program(ending: &str, arguments: &[String]) {
    start_router(arguments);
    IS_RUNNING.store(true, SeqCst);
    let work = || (0..).take_while(|_| IS_RUNNING.load(SeqCst)).for_each(request);
    // The bridge is built in, and the official SDK needs more stack when it is not optimised.
    let stack = if cfg!(debug_assertions) { 128 } else { 64 } * 1024;
    let small = || std::thread::Builder::new().stack_size(stack).spawn(work).expect("a thread");
    let workers = [small(), small()];

    let limit = libc::rlimit { rlim_cur: 512, rlim_max: 512 };
    // SAFETY: `limit` outlives the call.
    unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) };
    let files: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
    IS_OUT_OF_THREADS.store(true, SeqCst);
    std::thread::sleep(PHASE);
    drop(files);
    for index in 0..STALLED_PROJECTS {
        error!(sentry.route = format!("stalled_{index}"), "never answered");
    }
    std::thread::sleep(PHASE);
    IS_OUT_OF_THREADS.store(false, SeqCst);
    std::thread::sleep(PHASE * 2);
    IS_RUNNING.store(false, SeqCst);
    workers.into_iter().for_each(|worker| worker.join().expect("its panics are caught"));

    std::mem::forget(info_span!("still open").entered());
    error!("last words");
    println!("{}", CAPTURED.load(SeqCst) + STALLED_PROJECTS as u64 + 1);
    HOOK_ABORTS.store(ending == "aborting hook", SeqCst);
    match ending {
        "exit" => std::process::exit(3),
        "panic" | "aborting hook" => panic!("the end"),
        // SAFETY: `raise` takes no pointer.
        "SIGTERM" => _ = unsafe { libc::raise(libc::SIGTERM) },
        // SAFETY: none. The fault is the ending.
        "SIGSEGV" => unsafe { black_box(8 as *mut u8).write_volatile(1) },
        "stack overflow" => _ = black_box(recurse(0)),
        _ => {}
    }
}

/// The ids of the errors in the spool.
fn spooled(spool: &Path) -> HashSet<String> {
    let list = |folder: &Path| folder.read_dir().expect("a folder").flatten().map(|it| it.path());
    let id_in = |path: std::path::PathBuf| {
        let name = path.to_str().filter(|it| it.contains("-error.1") && it.ends_with(".v1.gz"))?;
        let mut text = String::new();
        flate2::read::GzDecoder::new(File::open(name).ok()?).read_to_string(&mut text).ok()?;
        let header: serde_json::Value = serde_json::from_str(text.lines().nth(1)?).ok()?;
        header["event_id"].as_str().map(str::to_owned)
    };
    list(spool).flat_map(|folder| list(&folder).collect::<Vec<_>>()).filter_map(id_in).collect()
}

/// Returns whether the books balance, and the child ended as it should.
fn check((ending, wanted_status, last_errors): (&str, i32, u64), seconds: &str) -> bool {
    let requests = AtomicU64::new(0);
    // A client report that is refused is not sent again, so those are let through.
    let flaky = FakeSentry::replying(move |request| match requests.fetch_add(1, SeqCst) % 40 {
        _ if request.envelope.items_of("client_report").next().is_some() => Reply::OK,
        9 => Reply::Status(500, Vec::new()),
        29 => Reply::Reset,
        _ => Reply::OK,
    });
    let stalled = FakeSentry::replying(|_| Reply::Silence);
    let spool = tempfile::tempdir().expect("a folder");
    let mut child = Command::new(std::env::current_exe().expect("this program's path"));
    child.args([ending, seconds]).arg(spool.path()).args([flaky.dsn("app"), flaky.dsn("billing")]);
    child.args((0..STALLED_PROJECTS).map(|index| stalled.dsn(&index.to_string())));
    let began = Instant::now();
    let output = child.output().expect("the child starts");
    let status = output.status.code().or(output.status.signal().map(|it| 128 + it)).unwrap_or(-1);

    let inboxes = [flaky.project("app"), flaky.project("billing")];
    let errors = inboxes.iter().flat_map(|inbox| inbox.errors());
    let delivered: HashSet<_> =
        errors.filter_map(|it| Some(it["event_id"].as_str()?.into())).collect();
    let spooled = spooled(spool.path()).difference(&delivered).count() as u64;
    let reports = inboxes.iter().flat_map(|inbox| inbox.payloads("client_report"));
    let losses =
        reports.flat_map(|it| it["discarded_events"].as_array().cloned().unwrap_or_default());
    let counted: u64 = losses
        .filter(|it| it["category"] == "error")
        .filter_map(|it| it["quantity"].as_u64())
        .sum();
    let captured =
        String::from_utf8_lossy(&output.stdout).trim().parse().unwrap_or(0) + last_errors;

    let (delivered, seconds) = (delivered.len() as u64, began.elapsed().as_secs_f64());
    let is_right = status == wanted_status && captured == delivered + spooled + counted;
    let verdict = if is_right { "" } else { "  WRONG" };
    println!(
        "{ending:<15}{status:>7}{seconds:>9.1}{captured:>10}{delivered:>11}{spooled:>9}{counted:>9}{verdict}"
    );
    let stderr = String::from_utf8_lossy(&output.stderr);
    let is_telling = |line: &&str| !is_right && line.contains(&flaky.address().to_string());
    stderr.lines().filter(is_telling).for_each(|line| println!("  {line}"));
    is_right
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let seconds = match &arguments[..] {
        [] => "2",
        [seconds] => seconds,
        [ending, arguments @ ..] => {
            program(ending, arguments);
            return ExitCode::SUCCESS;
        }
    };
    println!("ending          status  seconds  captured  delivered  spooled  counted");
    ExitCode::from(u8::from(ENDINGS.map(|ending| check(ending, seconds)).contains(&false)))
}
