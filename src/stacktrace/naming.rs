//! Reads debug information on a thread of its own, so that who waits for names can give up.
//!
//! The first look-up can take seconds and cannot be interrupted. At exit that would cost the very
//! events that matter most, so they then go with addresses, which Sentry can name.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use once_cell::race::OnceBox;

use super::symbols;
use crate::protocol::Frame;
use crate::sys::fork::PerProcess;
use crate::sys::lock;
use crate::sys::worker::Worker;

/// A thread that waits for names looks this often whether a shutdown has begun.
const CHECK_INTERVAL: Duration = Duration::from_millis(10);

fn deadlines() -> &'static Mutex<Vec<Instant>> {
    static DEADLINES: OnceBox<PerProcess<Mutex<Vec<Instant>>>> = OnceBox::new();
    DEADLINES.get_or_init(Box::default).get()
}

/// While one exists, no thread waits for names past its time.
pub(crate) struct NamingDeadline(Instant);

impl NamingDeadline {
    pub(crate) fn new(at: Instant) -> Self {
        lock(deadlines()).push(at);
        Self(at)
    }
}

impl Drop for NamingDeadline {
    fn drop(&mut self) {
        let mut deadlines = lock(deadlines());
        if let Some(index) = deadlines.iter().position(|&at| at == self.0) {
            deadlines.swap_remove(index);
        }
    }
}

/// As [`symbols::frames`], but `None` if time has run out.
pub(super) fn frames(return_addresses: &[usize]) -> Option<Vec<Arc<Frame>>> {
    static READER: OnceBox<Worker> = OnceBox::new();
    if let Some(frames) = symbols::cached_frames(return_addresses) {
        return Some(frames);
    }
    let deadline = || lock(deadlines()).iter().min().copied();
    let has_time = move || deadline().is_none_or(|at| Instant::now() < at);
    has_time().then_some(())?;
    let reader = READER.get_or_init(|| Box::new(Worker::new("sentry-symbols")));
    let ((answer, answered), addresses) = (mpsc::channel(), return_addresses.to_vec());
    // A look-up that nobody waits for any more would only take the processor from the encoders.
    reader.submit(0, move || _ = has_time().then(|| answer.send(symbols::frames(&addresses))));
    loop {
        if reader.retry() {
            // A look-up on this thread could not be given up.
            deadline().is_none().then(|| reader.run_here())?;
        }
        match answered.recv_timeout(CHECK_INTERVAL) {
            Err(RecvTimeoutError::Timeout) if has_time() => {}
            answer => return answer.ok(),
        }
    }
}
