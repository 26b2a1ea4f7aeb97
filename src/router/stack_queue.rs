//! Holds records whose route only their stack can tell, until its frames have been named.
//!
//! Naming reads debug information, which may take half a second the first time. One thread for each
//! router does it, in the order of arrival, and exists only while a record is waiting.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Instant;

use crate::sys::fork::PerProcess;
use crate::sys::{lock, thread};

const MAX_BYTES: usize = 16 << 20;

type Task = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(crate) struct StackQueue(PerProcess<Arc<Shared>>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    progressed: Condvar,
}

#[derive(Default)]
struct State {
    /// Each with its size.
    tasks: VecDeque<(usize, Task)>,
    bytes: usize,
    added: u64,
    done: u64,
    is_running: bool,
}

impl StackQueue {
    /// Returns false if there is no room.
    pub(crate) fn push(&self, size: usize, task: impl FnOnce() + Send + 'static) -> bool {
        let shared = self.0.get();
        let mut state = lock(&shared.state);
        let has_room = state.tasks.is_empty() || state.bytes + size <= MAX_BYTES;
        if has_room {
            state.tasks.push_back((size, Box::new(task)));
            (state.bytes, state.added) = (state.bytes + size, state.added + 1);
            shared.start(&mut state);
        }
        has_room
    }

    /// Returns whether all that was added before this call has been handed to its project.
    pub(super) fn wait(&self, deadline: Instant) -> bool {
        let shared = self.0.get();
        let mut state = lock(&shared.state);
        shared.start(&mut state);
        let (due, left) = (state.added, deadline.saturating_duration_since(Instant::now()));
        state.wait_while(&shared.progressed, left, |it| it.done < due).done >= due
    }

    pub(super) fn is_idle(&self) -> bool {
        let state = lock(&self.0.get().state);
        state.done == state.added
    }
}

impl Shared {
    /// If no thread can be had now, the next record or flush tries again.
    fn start(self: &Arc<Self>, state: &mut State) {
        if !state.is_running && !state.tasks.is_empty() {
            let shared = self.clone();
            state.is_running = thread::spawn("sentry-stacks", move || shared.run()).is_ok();
        }
    }

    fn run(&self) {
        let mut state = lock(&self.state);
        while let Some((size, task)) = state.tasks.pop_front() {
            drop(state);
            thread::shielded(task);
            state = lock(&self.state);
            (state.bytes, state.done) = (state.bytes - size, state.done + 1);
            self.progressed.notify_all();
        }
        state.is_running = false;
    }
}
