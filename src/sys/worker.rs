//! Runs tasks in order, on one thread that exists only while there is a task.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Instant;

use super::fork::PerProcess;
use super::{Guard, lock, thread};

pub(crate) struct Worker {
    name: &'static str,
    queue: PerProcess<Arc<Queue>>,
}

#[derive(Default)]
struct Queue {
    tasks: Mutex<Tasks>,
    progress: Condvar,
    /// It is set while tasks wait for a thread that could not be started.
    lacks_thread: AtomicBool,
}

#[derive(Default)]
struct Tasks {
    /// Each is listed with the bytes that it holds.
    waiting: VecDeque<(usize, Box<dyn FnOnce() + Send>)>,
    bytes: usize,
    submitted: u64,
    finished: u64,
    is_running: bool,
}

impl Worker {
    pub(crate) fn new(name: &'static str) -> Self {
        Self { name, queue: PerProcess::default() }
    }

    pub(crate) fn submit(&self, bytes: usize, task: impl FnOnce() + Send + 'static) {
        let task = Box::new(task);
        let mut tasks = lock(&self.queue.get().tasks);
        tasks.waiting.push_back((bytes, task));
        tasks.bytes += bytes;
        tasks.submitted += 1;
        self.start(tasks);
    }

    /// The bytes that the unfinished tasks hold.
    pub(crate) fn bytes(&self) -> usize {
        lock(&self.queue.get().tasks).bytes
    }

    pub(crate) fn is_idle(&self) -> bool {
        let tasks = lock(&self.queue.get().tasks);
        tasks.finished == tasks.submitted
    }

    /// Tries again to start a thread that could not be started. Returns whether it is still lacking.
    #[inline]
    pub(crate) fn retry(&self) -> bool {
        let queue = self.queue.get();
        if queue.lacks_thread.load(Relaxed) {
            self.start(lock(&queue.tasks));
        }
        queue.lacks_thread.load(Relaxed)
    }

    /// Waits for the tasks that were submitted so far, and returns whether they have finished. If
    /// the process is out of threads, this thread runs them.
    pub(crate) fn wait(&self, deadline: Instant) -> bool {
        let queue = self.queue.get();
        let wanted = lock(&queue.tasks).submitted;
        if self.retry() {
            self.run_here();
        }
        let left = deadline.saturating_duration_since(Instant::now());
        lock(&queue.tasks).wait_while(&queue.progress, left, |it| it.finished < wanted).finished
            >= wanted
    }

    /// Runs the tasks on this thread, unless another is running them.
    pub(crate) fn run_here(&self) {
        let queue = self.queue.get();
        if !std::mem::replace(&mut lock(&queue.tasks).is_running, true) {
            queue.run();
        }
    }

    fn start(&self, mut tasks: Guard<'_, Tasks>) {
        if !tasks.is_running {
            let (queue, own) = (self.queue.get(), self.queue.get().clone());
            let started = thread::shielded(|| thread::spawn(self.name, move || own.run()));
            tasks.is_running = matches!(started, Some(Ok(())));
            queue.lacks_thread.store(!tasks.is_running, Relaxed);
        }
    }
}

impl Queue {
    fn run(&self) {
        let mut tasks = lock(&self.tasks);
        self.lacks_thread.store(false, Relaxed);
        while let Some((bytes, task)) = tasks.waiting.pop_front() {
            drop(tasks);
            thread::shielded(task);
            tasks = lock(&self.tasks);
            tasks.bytes -= bytes;
            tasks.finished += 1;
            self.progress.notify_all();
        }
        (tasks.waiting, tasks.is_running) = (VecDeque::new(), false);
    }
}
