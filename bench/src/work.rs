//! The work that is measured. It is the same code for every subject.

use std::hint::black_box;
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tracing::{error, info, info_span};

pub struct Work {
    pub name: &'static str,
    pub traces_sample_rate: f64,
    pub batches: usize,
    /// Runs one batch and gives its cost per unit: nanoseconds, unless the name says bytes.
    pub batch: fn() -> f64,
    pub sends: Sends,
}

/// What one batch must deliver.
#[derive(Clone, Copy)]
pub enum Sends {
    Nothing,
    /// So many, each with so many child spans.
    Transactions(usize, usize),
    /// So many, each with a stack and 20 breadcrumbs.
    Errors(usize),
}

/// The official queue holds 30, and drops the rest.
const BATCH: usize = 25;
const PER_THREAD: usize = 400;

pub fn named(name: &str) -> Work {
    use Sends::{Errors, Nothing, Transactions};
    let work = |name, traces_sample_rate, batches, batch, sends| Work {
        name,
        traces_sample_rate,
        batches,
        batch,
        sends,
    };
    let all: [Work; 15] = [
        work("sampled", 1.0, 60, || each(BATCH, request), Transactions(BATCH, 10)),
        work("unsampled", 0.0, 60, || each(200, request), Nothing),
        work("breadcrumb", 1.0, 60, breadcrumbs, Transactions(1, 0)),
        work("poll", 1.0, 60, polls, Transactions(1, 0)),
        work("error", 0.0, 20, errors, Errors(BATCH)),
        work("unwanted", 1.0, 60, unwanted, Nothing),
        work("flat-10", 1.0, 30, || each(BATCH, |_| flat(10)) / 11.0, Transactions(BATCH, 10)),
        work("flat-1000", 1.0, 30, || each(2, |_| flat(1000)) / 1001.0, Transactions(2, 1000)),
        work("nested-10", 1.0, 30, || each(BATCH, |_| nested(10)) / 11.0, Transactions(BATCH, 10)),
        work("nested-1000", 1.0, 30, || each(2, |_| nested(1000)) / 1001.0, Transactions(2, 1000)),
        work("unsampled-1-thread", 0.0, 60, || on_threads(1, 10 * PER_THREAD), Nothing),
        work("unsampled-2-threads", 0.0, 60, || on_threads(2, 10 * PER_THREAD), Nothing),
        work(
            "sampled-1-thread",
            1.0,
            9,
            || on_threads(1, PER_THREAD),
            Transactions(PER_THREAD + 1, 10),
        ),
        work(
            "sampled-2-threads",
            1.0,
            9,
            || on_threads(2, PER_THREAD),
            Transactions(2 * PER_THREAD + 2, 10),
        ),
        work("bytes-per-request", 1.0, 1, open_requests, Nothing),
    ];
    all.into_iter().find(|work| work.name == name).expect("a known kind of work")
}

fn nanos(elapsed: Duration, units: usize) -> f64 {
    elapsed.as_nanos() as f64 / units as f64
}

fn each(count: usize, work: impl Fn(usize)) -> f64 {
    let start = Instant::now();
    (0..count).for_each(|number| work(black_box(number)));
    nanos(start.elapsed(), count)
}

/// A root, 10 children and 5 events.
fn request(number: usize) {
    let _root =
        info_span!(target: "billing", "checkout", order = number, method = "POST").entered();
    for step in 0..10 {
        let _child = info_span!(target: "billing::ledger", "post", step).entered();
        if step % 2 == 0 {
            breadcrumb(step);
        }
    }
}

fn breadcrumb(step: usize) {
    info!(target: "billing", step, card = "visa", "charging the card");
}

fn breadcrumbs() -> f64 {
    info_span!(target: "billing", "checkout").in_scope(|| each(5000, breadcrumb))
}

fn polls() -> f64 {
    let task = info_span!(target: "billing", "task");
    each(10_000, |_| drop(task.enter()))
}

fn unwanted() -> f64 {
    each(100_000, |step| {
        let _span = info_span!(target: "other", "work", step).entered();
        info!(target: "other", step, "working");
    })
}

/// Logs each error from a stack that no earlier one had, about 20 frames deep.
fn errors() -> f64 {
    static STACKS: AtomicUsize = AtomicUsize::new(0);
    #[inline(never)]
    fn descend(depth: usize, turns: usize, order: usize) -> Duration {
        if depth > 0 && turns.is_multiple_of(2) {
            return black_box(descend(depth - 1, turns / 2, order));
        } else if depth > 0 {
            return black_box(descend(depth - 1, turns / 2, order + 1)).max(Duration::ZERO);
        }
        let start = Instant::now();
        error!(target: "billing", order, "card declined");
        start.elapsed()
    }
    let one = |number: usize| {
        let _request = info_span!(target: "billing", "checkout", order = number).entered();
        (0..20).for_each(breadcrumb);
        descend(10, STACKS.fetch_add(1, Relaxed), number)
    };
    nanos((0..BATCH).map(one).sum(), BATCH)
}

fn flat(children: usize) {
    let _root = info_span!(target: "billing", "checkout").entered();
    (0..children).for_each(|step| drop(info_span!(target: "billing", "post", step).entered()));
}

fn nested(depth: usize) {
    let _level = info_span!(target: "billing", "post", depth).entered();
    if depth > 0 {
        nested(depth - 1);
    }
}

/// The time until all threads are done, per request of any of them.
fn on_threads(threads: usize, requests: usize) -> f64 {
    let ready = Barrier::new(threads);
    let run = || {
        request(0);
        ready.wait();
        let start = Instant::now();
        (0..requests).for_each(request);
        (start, Instant::now())
    };
    let times: Vec<_> = std::thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|_| scope.spawn(run)).collect();
        running.into_iter().map(|thread| thread.join().expect("no panic")).collect()
    });
    let (starts, ends): (Vec<_>, Vec<_>) = times.into_iter().unzip();
    nanos(
        *ends.iter().max().expect("a thread") - *starts.iter().min().expect("a thread"),
        threads * requests,
    )
}

/// Heap bytes of a request that is open, with three finished children and five breadcrumbs.
fn open_requests() -> f64 {
    const REQUESTS: usize = 10_000;
    let in_use = || {
        // SAFETY: `mallinfo2` only reads the allocator's counters.
        let heap = unsafe { libc::mallinfo2() };
        (heap.uordblks + heap.hblkhd) as f64
    };
    let before = in_use();
    for order in 0..REQUESTS {
        let root = info_span!(target: "billing", "checkout", order, method = "POST");
        root.in_scope(|| {
            (0..3).for_each(|step| {
                drop(info_span!(target: "billing::ledger", "post", step).entered())
            });
            (0..5).for_each(breadcrumb);
        });
        std::mem::forget(root);
    }
    (in_use() - before) / REQUESTS as f64
}
