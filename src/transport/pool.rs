//! The background threads, which all projects of the process share.
//!
//! A task is one step of a project's encoder or one request of its sender, and it schedules the
//! next. Any thread can run any task, so one thread is enough to deliver everything. Another is
//! started only when a task may start and no thread is idle, so `task_limits.rs` bounds them all.
//!
//! The pool's lock may be taken under a project's lock, and never the other way round.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use once_cell::race::OnceBox;

use super::compressed::EnvelopeCompressor;
use super::delivery::Delivery;
use super::http::{self, IDLE_TIMEOUT};
use super::queue_state::QueueState;
use super::rate_limits;
use super::task_limits::{self, Role, RunningTask};
use crate::sys::Guard;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::fork::PerProcess;
use crate::sys::lock;
use crate::sys::thread::{shielded, spawn};

/// After a thread could not be started, the next try waits this long.
pub(super) const START_RETRY: Duration = Duration::from_millis(10);

/// Transactions and batches wait this long for more of their kind. They then share a wake-up and a
/// connection.
pub(super) const BULK_DELAY: Duration = Duration::from_millis(100);

/// It is set while a task waits for a thread that could not be started.
static LACKS_THREAD: AtomicBool = AtomicBool::new(false);

/// What a task borrows from the thread that runs it.
#[derive(Default)]
pub(super) struct Worker {
    pub(super) compressor: EnvelopeCompressor,
    /// It is set if the thread is the application's, which waits for a flush until then.
    pub(super) deadline: Option<Instant>,
}

type Run = fn(&Arc<Delivery>, &mut Worker);

struct Task {
    delivery: Arc<Delivery>,
    role: Role,
    due: Instant,
    run: Run,
}

#[derive(Default)]
struct Pool {
    /// A project has at most one task of each role here.
    waiting: Vec<Task>,
    running: Vec<RunningTask>,
    /// Each idle thread is listed with the time at which it wakes by itself. If none would be in time,
    /// the last one is woken, so that the others can end.
    idle: Vec<(Thread, Instant)>,
    is_starting: bool,
    failed_start: Option<Instant>,
}

type LockedPool = Guard<'static, Pool>;

fn pool() -> LockedPool {
    static POOL: OnceBox<PerProcess<Mutex<Pool>>> = OnceBox::new();
    lock(POOL.get_or_init(Box::default).get())
}

/// Has `run` called at `due` or soon after. It must begin by clearing its entry in `state.due`.
///
/// Returns whether the pool's work has changed. If so, the caller must unlock the queue and call
/// [`wake`], unless it is a task that is about to end.
pub(super) fn schedule(
    delivery: &Arc<Delivery>,
    state: &mut QueueState,
    role: Role,
    due: Instant,
    run: Run,
) -> bool {
    let scheduled = &mut state.due[role as usize];
    if scheduled.is_some_and(|scheduled| scheduled <= due) {
        return false;
    }
    *scheduled = Some(due);
    let is_same = |task: &&mut Task| task.role == role && Arc::ptr_eq(&task.delivery, delivery);
    let mut pool = pool();
    match pool.waiting.iter_mut().find(is_same) {
        Some(task) => task.due = due.min(task.due),
        None => pool.waiting.push(Task { delivery: delivery.clone(), role, due, run }),
    }
    true
}

/// Makes sure that a thread will be there for the next task. Unless the work `has_changed`, it only
/// tries again to start a thread that could not be started, and costs nothing otherwise.
#[inline]
pub(super) fn wake(has_changed: bool) {
    if has_changed || lacks_thread() {
        find_thread(pool());
    }
}

#[inline]
pub(super) fn lacks_thread() -> bool {
    LACKS_THREAD.load(Relaxed)
}

/// Runs one task on the calling thread, for a flush of `delivery` that no thread can be started
/// for. Encoding comes first, as it fills the spool. Returns whether a task was due.
pub(super) fn run_here(delivery: &Arc<Delivery>, worker: &mut Worker) -> bool {
    let (pool, now) = (pool(), Instant::now());
    let next = pool
        .next(|task| task.due <= now && task.role == Role::Encoder)
        .or_else(|| pool.next(|task| task.due <= now && Arc::ptr_eq(&task.delivery, delivery)));
    next.map(|next| find_thread(run(pool, next, worker))).is_some()
}

impl Pool {
    /// Whether an idle thread wakes by itself in time for a task that is `due` then.
    fn is_watched_at(&self, due: Instant) -> bool {
        self.idle.iter().any(|&(_, wakes_at)| wakes_at <= due)
    }
    /// Finds the task that is due first, among those that `filter` and the limits allow.
    fn next(&self, filter: impl Fn(&Task) -> bool) -> Option<(usize, RunningTask)> {
        let (mut first, now) = (None::<(usize, RunningTask)>, rate_limits::now());
        for (index, task) in self.waiting.iter().enumerate().filter(|(_, task)| filter(task)) {
            if first.is_none_or(|(first, _)| task.due < self.waiting[first].due) {
                let candidate = task.delivery.candidate(task.role, now);
                first =
                    task_limits::admit(&candidate, &self.running).map(|it| (index, it)).or(first);
            }
        }
        first
    }
}

/// Unlocks the pool, and wakes or starts a thread if none would be in time for the next task.
fn find_thread(mut pool: LockedPool) {
    static WARNING: WarnOnce = WarnOnce::new();
    let due = pool.next(|_| true).map(|(index, _)| pool.waiting[index].due);
    let must_start = due.is_some() && pool.idle.is_empty() && !pool.is_starting;
    if must_start && pool.failed_start.is_some_and(|at| at.elapsed() < START_RETRY) {
        return LACKS_THREAD.store(true, Relaxed);
    }
    if lacks_thread() {
        LACKS_THREAD.store(false, Relaxed);
    }
    if let Some(due) = due.filter(|&due| !pool.is_watched_at(due))
        && let Some((thread, wakes_at)) = pool.idle.last_mut()
    {
        *wakes_at = due;
        let thread = thread.clone();
        drop(pool);
        thread.unpark();
    } else if must_start {
        pool.is_starting = true;
        drop(pool);
        let started = shielded(|| spawn("sentry-sender", work));
        let Err(error) = started.unwrap_or(Err(std::io::ErrorKind::Other.into())) else { return };
        pool = self::pool();
        (pool.is_starting, pool.failed_start) = (false, Some(Instant::now()));
        LACKS_THREAD.store(true, Relaxed);
        drop(pool);
        WARNING.warn(format_args!(
            "cannot start a thread ({error}); data waits for a running thread, the next capture or \
             a flush. If this lasts, raise the process's limit on threads"
        ));
    }
}

fn run(
    mut pool: LockedPool,
    (index, running): (usize, RunningTask),
    worker: &mut Worker,
) -> LockedPool {
    let task = pool.waiting.swap_remove(index);
    pool.running.push(running);
    find_thread(pool);
    // This also drops the task, which may be the last owner of an application's transport.
    shielded(move || {
        let Task { delivery, run, .. } = task;
        run(&delivery, worker);
    });
    let mut pool = self::pool();
    if let Some(index) = pool.running.iter().position(|other| *other == running) {
        pool.running.swap_remove(index);
    }
    pool
}

/// The life of a background thread.
fn work() {
    let (this, mut worker, mut idle_since) = (thread::current(), Worker::default(), None);
    let mut pool = pool();
    pool.is_starting = false;
    loop {
        let (now, next) = (Instant::now(), pool.next(|_| true));
        let due = next.map(|(index, _)| pool.waiting[index].due);
        if let Some(next) = next.filter(|_| due <= Some(now)) {
            (pool, idle_since) = (run(pool, next, &mut worker), None);
            continue;
        }
        // After its work it looks once more, just before what comes next would be due. So under
        // steady load no logging call has to wake it, which saves a tenth of a sampled request.
        let expected = idle_since.is_none().then(|| now + BULK_DELAY);
        let end = *idle_since.get_or_insert(now) + IDLE_TIMEOUT;
        // One thread is enough to wait for a task that is not due yet.
        if end <= now && (due.is_none() || !pool.idle.is_empty()) {
            break;
        }
        let first = due.into_iter().chain(expected).min().filter(|&at| !pool.is_watched_at(at));
        let wakes_at = first.filter(|&at| at < end || end <= now).unwrap_or(end);
        pool.idle.push((this.clone(), wakes_at));
        drop(pool);
        thread::park_timeout(wakes_at - now);
        pool = self::pool();
        pool.idle.retain(|(thread, _)| thread.id() != this.id());
    }
    find_thread(pool);
    http::close_idle_connections();
}
