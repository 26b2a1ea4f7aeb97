//! Work of a known size, and a reader of profiles.
#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::ffi::{c_int, c_void};
use std::time::{Duration, Instant};

use serde_json::Value;
use test_support::{FakeSentry, PATIENCE};
use tracing_sentry_router::{Builder, Router};

/// The routes `payroll` and `thumbnails`, with the project `app` as the fallback.
pub fn office(sentry: &FakeSentry) -> Builder {
    Router::builder()
        .route("payroll", sentry.dsn("payroll"))
        .route("thumbnails", sentry.dsn("thumbnails"))
        .fallback(sentry.dsn("app"))
        .release("office@1.0.0")
}

/// [`office`], with every transaction profiled.
pub fn per_transaction(sentry: &FakeSentry) -> Builder {
    office(sentry).traces_sample_rate(1.0).profiles_sample_rate(1.0)
}

/// [`office`], ready for `start_profiler`.
pub fn continuous(sentry: &FakeSentry) -> Builder {
    office(sentry).profile_session_sample_rate(1.0)
}

fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call only fills `time`.
    assert_eq!(unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) }, 0);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Repeats `work` until this thread has run for `millis`.
pub fn busy(millis: u64, work: impl Fn()) {
    let end = cpu_time() + Duration::from_millis(millis);
    while cpu_time() < end {
        work();
    }
}

/// Work that belongs to no routed crate.
#[inline(never)]
pub fn application_work() {
    std::hint::black_box((0..4000_u64).map(std::hint::black_box).sum::<u64>());
}

/// The kernel's list of this process's timers, each with its signal and its thread.
pub fn timers() -> String {
    std::fs::read_to_string("/proc/self/timers").expect("a kernel that lists timers")
}

/// Waits for something that the profiler's thread does by itself and does not announce.
#[track_caller]
pub fn wait_until(is_done: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !is_done() {
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Waits until the calling thread has a timer.
pub fn wait_until_sampled() {
    // SAFETY: `gettid` cannot fail.
    let line = format!("tid.{}\n", unsafe { libc::gettid() });
    wait_until(|| timers().contains(&line));
}

/// What a transaction's profile shows between samples. A chunk has an empty stack there.
pub const GAP: &str = "(idle or other work)";

/// A sample that is not a gap.
#[derive(Debug)]
pub struct Sample {
    pub thread: String,
    /// Innermost first.
    pub functions: Vec<String>,
}

/// The samples of some profiles or chunks.
#[derive(Debug)]
pub struct Samples(pub Vec<Sample>);

impl Samples {
    pub fn of(profiles: &[Value]) -> Self {
        let mut samples = Vec::new();
        for profile in profiles.iter().map(|payload| &payload["profile"]) {
            let at = |list: &str, index: &Value| &profile[list][index.as_u64().unwrap() as usize];
            let name = |index| at("frames", index)["function"].as_str().unwrap_or("").to_owned();
            for sample in profile["samples"].as_array().unwrap() {
                let stack = at("stacks", &sample["stack_id"]).as_array().unwrap();
                let thread = sample["thread_id"].as_str().unwrap().to_owned();
                samples.push(Sample { thread, functions: stack.iter().map(name).collect() });
            }
        }
        samples.retain(|sample| !sample.functions.is_empty() && sample.functions != [GAP]);
        Self(samples)
    }

    /// Those of a project, in either format.
    pub fn sent_to(sentry: &FakeSentry, project: &str) -> Self {
        let inbox = sentry.project(project);
        Self::of(&[inbox.payloads("profile"), inbox.payloads("profile_chunk")].concat())
    }

    /// How many have a function whose name starts with `prefix`.
    pub fn count(&self, prefix: &str) -> usize {
        let has = |sample: &&Sample| sample.functions.iter().any(|name| name.starts_with(prefix));
        self.0.iter().filter(has).count()
    }

    pub fn threads(&self) -> BTreeSet<&str> {
        self.0.iter().map(|sample| sample.thread.as_str()).collect()
    }
}

/// Asserts that `payroll` got three samples for each of `thumbnails`, and neither the other's.
#[track_caller]
pub fn assert_three_to_one(sentry: &FakeSentry) {
    let [payroll, thumbnails] = ["payroll", "thumbnails"].map(|to| Samples::sent_to(sentry, to));
    assert_eq!((payroll.count("thumbnails::"), thumbnails.count("payroll::")), (0, 0));
    let (more, fewer) = (payroll.count("payroll::"), thumbnails.count("thumbnails::"));
    let share = 100 * more / (more + fewer).max(1);
    println!("payroll has {share}% of {} samples", more + fewer);
    assert!(more + fewer >= 100 && (65..=85).contains(&share), "{more} to {fewer}");
}

/// A library of glibc's that nothing else here loads. Dropping it unloads it.
pub struct Library(*mut c_void);

impl Library {
    pub fn load() -> Self {
        // SAFETY: the name is a C string, and loading this library has no side effects.
        let handle = unsafe { libc::dlopen(c"libresolv.so.2".as_ptr(), libc::RTLD_NOW) };
        assert!(!handle.is_null());
        Self(handle)
    }

    /// Spends its time inside the library, writing Base64.
    #[inline(never)]
    pub fn work(&self) {
        type Encode = unsafe extern "C" fn(*const u8, usize, *mut u8, usize) -> c_int;
        let (input, mut output) = ([7; 30_000], [0; 40_001]);
        // SAFETY: this is the function's signature, and the lengths are those of the buffers.
        let written = unsafe {
            let encode: Option<Encode> =
                std::mem::transmute(libc::dlsym(self.0, c"__b64_ntop".as_ptr()));
            encode.unwrap()(input.as_ptr(), input.len(), output.as_mut_ptr(), output.len())
        };
        assert_eq!(written, 40_000);
    }
}

impl Drop for Library {
    fn drop(&mut self) {
        // SAFETY: the handle is open, and nothing from the library outlives it.
        unsafe { libc::dlclose(self.0) };
    }
}

/// Runs `work` in a forked child, and fails if the child does.
pub fn in_forked_child(work: impl FnOnce()) {
    // SAFETY: the child runs only `work`, and never returns into the test harness.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::alarm(PATIENCE.as_secs() as u32);
            let has_failed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).is_err();
            libc::_exit(has_failed.into());
        }
        let mut status = -1;
        libc::waitpid(child, &mut status, 0);
        assert_eq!(status, 0, "the forked child failed");
    }
}
