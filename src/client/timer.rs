//! Runs short tasks at set times, on one thread that exists only while a task is waiting.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Instant;

use once_cell::race::OnceBox;

use crate::sys::fork::PerProcess;
use crate::sys::{lock, thread};

#[derive(Default)]
struct Timer {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    tasks: BTreeMap<Instant, Vec<Box<dyn FnOnce() + Send>>>,
    is_running: bool,
}

/// `task` must neither wait nor call user code: every project shares the thread.
pub(super) fn schedule(at: Instant, task: impl FnOnce() + Send + 'static) {
    static TIMER: OnceBox<PerProcess<Timer>> = OnceBox::new();
    let timer = TIMER.get_or_init(Box::default).get();
    let mut state = lock(&timer.state);
    state.tasks.entry(at).or_default().push(Box::new(task));
    if state.is_running {
        timer.changed.notify_one();
    } else {
        // If no thread can be had now, the next task tries again, and a flush needs none.
        state.is_running = thread::spawn("sentry-timer", || timer.run()).is_ok();
    }
}

impl Timer {
    fn run(&self) {
        let mut state = lock(&self.state);
        while let Some(next) = state.tasks.first_entry() {
            let wait = next.key().saturating_duration_since(Instant::now());
            if wait.is_zero() {
                let due = next.remove();
                drop(state);
                due.into_iter().for_each(|task| _ = thread::shielded(task));
                state = lock(&self.state);
            } else {
                state = self
                    .changed
                    .wait_timeout(state, wait)
                    .unwrap_or_else(PoisonError::into_inner)
                    .0;
            }
        }
        state.is_running = false;
    }
}
