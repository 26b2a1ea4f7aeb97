//! Runs short tasks at set times, on one thread that exists only while a task is waiting.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex};
use std::time::Instant;

use once_cell::race::OnceBox;

use crate::sys::fork::PerProcess;
use crate::sys::{lock, thread};

#[derive(Default)]
struct Timer {
    schedule: Mutex<Schedule>,
    changed: Condvar,
}

#[derive(Default)]
struct Schedule {
    tasks: BTreeMap<Instant, Vec<Box<dyn FnOnce() + Send>>>,
    is_running: bool,
}

/// `task` must neither wait nor call user code: every project shares the thread.
///
/// Returns `false`, and drops the task, if no thread can be started for it.
#[must_use]
pub(crate) fn schedule(at: Instant, task: impl FnOnce() + Send + 'static) -> bool {
    static TIMER: OnceBox<PerProcess<Timer>> = OnceBox::new();
    let timer = TIMER.get_or_init(Box::default).get();
    let mut schedule = lock(&timer.schedule);
    if schedule.is_running {
        timer.changed.notify_one();
    } else if thread::spawn("sentry-timer", || timer.run()).is_err() {
        return false;
    }
    schedule.is_running = true;
    schedule.tasks.entry(at).or_default().push(Box::new(task));
    true
}

impl Timer {
    fn run(&self) {
        let mut schedule = lock(&self.schedule);
        while let Some(next) = schedule.tasks.first_entry() {
            let wait = next.key().saturating_duration_since(Instant::now());
            if wait.is_zero() {
                let due = next.remove();
                drop(schedule);
                due.into_iter().for_each(|task| _ = thread::shielded(task));
                schedule = lock(&self.schedule);
            } else {
                schedule = schedule.wait(&self.changed, wait);
            }
        }
        schedule.is_running = false;
    }
}
