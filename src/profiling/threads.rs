//! The threads that can be sampled, each with its timer and its published tag.
//!
//! A thread joins when it first publishes a tag, so that even a short life is sampled. The others
//! are found in `/proc`.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::ffi::c_int;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use once_cell::race::OnceBox;

use super::timer::Timer;
use crate::sys::Guard;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::fork::{PerProcess, epoch};
use crate::sys::host::thread_id;
use crate::sys::lock;

const MAX_THREADS: usize = 4096;

/// How the names of this crate's own threads begin. They are not the host's work.
const OWN_THREADS: &str = "sentry-";

/// Where a handler finds its thread's tag. Each has a cache line to itself.
#[repr(align(64))]
struct Slot {
    thread_id: AtomicU32,
    tag: AtomicU64,
}

impl Slot {
    const fn new() -> Self {
        Self { thread_id: AtomicU32::new(0), tag: AtomicU64::new(0) }
    }
}

static SLOTS: [Slot; MAX_THREADS] = [const { Slot::new() }; MAX_THREADS];

/// Takes the tags of threads that have no slot. Nothing reads it.
static NOWHERE: Slot = Slot::new();

thread_local! {
    /// This thread's slot, and the process in which it got it.
    static OWN: Cell<Option<(u32, &'static Slot)>> = const { Cell::new(None) };
    static MEMBERSHIP: Membership = const { Membership };
}

/// Sets the tag of the calling thread's samples from now on.
#[inline]
pub(crate) fn publish(tag: u64) {
    let slot = match OWN.get() {
        Some((joined_in, slot)) if joined_in == epoch() => slot,
        _ => join(),
    };
    slot.tag.store(tag, Ordering::Relaxed);
}

/// The tag in slot number `slot`, if that is still the thread's. Safe in a signal handler.
pub(super) fn tag_in(slot: usize, thread_id: u32) -> Option<u64> {
    let slot =
        SLOTS.get(slot).filter(|slot| slot.thread_id.load(Ordering::Relaxed) == thread_id)?;
    Some(slot.tag.load(Ordering::Relaxed))
}

#[cold]
fn join() -> &'static Slot {
    // An allocator that enters spans would come back here.
    OWN.set(Some((epoch(), &NOWHERE)));
    let is_alive = MEMBERSHIP.try_with(|_| ()).is_ok();
    let joined = is_alive.then(|| {
        let name = std::thread::current().name().map(Arc::from);
        let mut threads = threads();
        let thread = threads.add(thread_id())?;
        (thread.has_joined, thread.name) = (true, name);
        Some(&SLOTS[thread.slot])
    });
    let slot = joined.flatten().unwrap_or(&NOWHERE);
    OWN.set(Some((epoch(), slot)));
    slot
}

/// Takes a thread off the list when it ends.
struct Membership;

impl Drop for Membership {
    fn drop(&mut self) {
        OWN.set(Some((epoch(), &NOWHERE)));
        let mut threads = threads();
        if threads.signal.is_none() {
            threads.remove(thread_id());
        } else if let Some(thread) = threads.all.get_mut(&thread_id()) {
            // Its last samples still need its name. The next sweep removes it.
            (thread.has_joined, thread.timer) = (false, None);
        }
    }
}

struct Thread {
    slot: usize,
    timer: Option<Timer>,
    name: Option<Arc<str>>,
    /// Whether it holds its slot, and will say when it ends.
    has_joined: bool,
}

#[derive(Default)]
pub(super) struct Threads {
    all: HashMap<u32, Thread>,
    free_slots: Vec<usize>,
    /// The signal that the timers send, while they run.
    signal: Option<c_int>,
}

pub(super) fn threads() -> Guard<'static, Threads> {
    static THREADS: OnceBox<PerProcess<Mutex<Threads>>> = OnceBox::new();
    lock(THREADS.get_or_init(Box::default).get())
}

impl Threads {
    pub(super) fn signal(&self) -> Option<c_int> {
        self.signal
    }

    /// Starts every timer anew with `signal`, or stops them all.
    pub(super) fn set_signal(&mut self, signal: Option<c_int>) {
        self.signal = signal;
        for (&id, thread) in &mut self.all {
            thread.restart(id, signal);
        }
    }

    fn add(&mut self, id: u32) -> Option<&mut Thread> {
        // One that is already listed may be an earlier thread with the same id.
        self.remove(id);
        let slot = self.free_slots.pop().unwrap_or(self.all.len());
        let Some(place) = SLOTS.get(slot) else {
            static FULL: WarnOnce = WarnOnce::new();
            FULL.warn(format_args!("only {MAX_THREADS} threads at a time are profiled"));
            return None;
        };
        place.tag.store(0, Ordering::Relaxed);
        place.thread_id.store(id, Ordering::Relaxed);
        let mut thread = Thread { slot, timer: None, name: None, has_joined: false };
        thread.restart(id, self.signal);
        Some(self.all.entry(id).or_insert(thread))
    }

    fn remove(&mut self, id: u32) {
        self.free_slots.extend(self.all.remove(&id).map(|thread| thread.slot));
    }

    /// Makes the list agree with `alive`, except for threads that keep their own entries.
    pub(super) fn sweep(&mut self, alive: &HashSet<u32>) {
        let ended = self.all.extract_if(|id, thread| !thread.has_joined && !alive.contains(id));
        self.free_slots.extend(ended.map(|(_, thread)| thread.slot));
        for &id in alive {
            if !self.all.contains_key(&id) {
                self.add(id);
            }
        }
    }
}

impl Thread {
    fn restart(&mut self, id: u32, signal: Option<c_int>) {
        self.timer = None;
        match signal.map(|signal| Timer::start(id, signal, self.slot)) {
            Some(Ok(timer)) => self.timer = Some(timer),
            // These two mean that the thread has just ended.
            Some(Err(error))
                if !matches!(error.raw_os_error(), Some(libc::EINVAL | libc::ESRCH)) =>
            {
                static REFUSED: WarnOnce = WarnOnce::new();
                REFUSED.warn(format_args!(
                    "a thread is not profiled, as the kernel refused it a timer: {error}; \
                     check `ulimit -i` and any system call filter"
                ));
            }
            _ => {}
        }
    }
}

/// The ids of this process's threads.
pub(super) fn alive() -> HashSet<u32> {
    let entries = std::fs::read_dir("/proc/self/task").into_iter().flatten();
    entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect()
}

/// A thread's name. It is read late because a new thread bears its parent's for a moment.
pub(super) fn name_of(id: u32) -> Option<Arc<str>> {
    let known = threads().all.get(&id).and_then(|thread| thread.name.clone());
    known.or_else(|| {
        let name = std::fs::read(format!("/proc/self/task/{id}/comm")).ok()?;
        let name: Arc<str> = String::from_utf8_lossy(&name).trim_end().into();
        if let Some(thread) = threads().all.get_mut(&id) {
            thread.name = Some(Arc::clone(&name));
            thread.timer.take_if(|_| is_own(&name));
        }
        Some(name)
    })
}

pub(super) fn is_own(thread_name: &str) -> bool {
    thread_name.starts_with(OWN_THREADS)
}
