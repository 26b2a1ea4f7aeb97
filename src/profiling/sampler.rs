//! The background threads, which live for as long as somebody listens.
//!
//! One runs the timers and empties the ring. Another calls the listeners, who may take seconds the
//! first time that they read debug information.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::time::Duration;

use once_cell::race::OnceBox;

use super::sample::{Listener, Sample};
use super::signal::{self, Workspace};
use super::stack;
use super::threads::{self, threads};
use super::timer::Timer;
use super::unwind::Tables;
use crate::protocol::Timestamp;
use crate::protocol::profile::SAMPLE_PERIOD;
use crate::stacktrace::loader;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::fork::PerProcess;
use crate::sys::host::thread_id;
use crate::sys::{lock, thread};

/// How often samples are delivered, and new threads and libraries noticed.
const ROUND: Duration = Duration::from_millis(100);

/// Rounds without a listener before sampling stops, so that each transaction need not start it.
const IDLE_ROUNDS: u32 = 10;

/// The most periods that one late signal stands for.
const MAX_MISSED: u32 = 100;

/// The most samples that wait for the listeners.
const MAX_BACKLOG: usize = 32_768;

#[derive(Default)]
struct Sampler {
    audience: Mutex<Audience>,
    /// Held while samples are handed over, so that whoever takes it next knows that they arrived.
    delivery: Mutex<()>,
    source: Mutex<Option<Source>>,
}

#[derive(Default)]
struct Audience {
    listeners: Vec<Entry>,
    is_running: bool,
}

struct Entry {
    listener: Weak<dyn Listener>,
    /// Set by [`listen`]. It outweighs a refusal that was given just before.
    has_asked: bool,
}

struct Source {
    workspace: &'static Workspace,
    tables: Arc<Tables>,
    loader_generation: Option<u64>,
    backlog: Vec<Sample>,
}

fn sampler() -> &'static Sampler {
    static SAMPLER: OnceBox<PerProcess<Sampler>> = OnceBox::new();
    SAMPLER.get_or_init(Box::default).get()
}

/// Gives `listener` samples until it refuses more or is dropped. Asking again changes nothing.
pub(crate) fn listen(listener: Weak<dyn Listener>) {
    let mut audience = lock(&sampler().audience);
    match audience.listeners.iter_mut().find(|entry| entry.listener.ptr_eq(&listener)) {
        Some(entry) => entry.has_asked = true,
        None => audience.listeners.push(Entry { listener, has_asked: true }),
    }
    if !audience.is_running {
        match thread::spawn("sentry-profiler", run) {
            Ok(()) => audience.is_running = true,
            Err(error) => cannot_sample(format_args!("its thread did not start: {error}")),
        }
    }
}

/// Returns once the listeners have heard every sample taken so far. It may wait for symbolication.
pub(crate) fn deliver() {
    // Declared first, so that a listener whose last owner we are is dropped outside the lock.
    let listeners: Vec<_>;
    let _turn = lock(&sampler().delivery);
    {
        let entries = &mut lock(&sampler().audience).listeners;
        entries.retain(|entry| entry.listener.strong_count() > 0);
        entries.iter_mut().for_each(|entry| entry.has_asked = false);
        listeners = entries.iter().filter_map(|entry| entry.listener.upgrade()).collect();
    }
    let until = Timestamp::now();
    let take = |source: &mut Source| {
        source.empty_ring();
        std::mem::take(&mut source.backlog)
    };
    let mut samples = lock(&sampler().source).as_mut().map(take).unwrap_or_default();
    samples.sort_by_key(|sample| sample.time);
    for listener in &listeners {
        if thread::shielded(|| listener.receive(&samples, until)) != Some(true) {
            let done = Arc::downgrade(listener);
            let entries = &mut lock(&sampler().audience).listeners;
            entries.retain(|entry| entry.has_asked || !entry.listener.ptr_eq(&done));
        }
    }
}

fn run() {
    let (wake, wakes) = mpsc::sync_channel(1);
    let has_courier =
        thread::spawn("sentry-profiles", move || wakes.iter().for_each(|()| deliver())).is_ok();
    let mut idle_rounds = 0;
    loop {
        follow_libraries();
        keep_timers_running();
        std::thread::sleep(ROUND);
        let alive = threads::alive();
        lock(&sampler().source).iter_mut().for_each(Source::empty_ring);
        threads().sweep(&alive);
        if has_courier {
            let _ = wake.try_send(());
        } else {
            deliver();
        }

        let mut audience = lock(&sampler().audience);
        idle_rounds = if audience.listeners.is_empty() { idle_rounds + 1 } else { 0 };
        if idle_rounds >= IDLE_ROUNDS {
            threads().set_signal(None);
            audience.is_running = false;
            return;
        }
    }
}

fn follow_libraries() {
    let loader_generation = loader::generation();
    let mut source = lock(&sampler().source);
    match &mut *source {
        Some(source) if source.loader_generation == loader_generation => {}
        Some(source) => {
            source.tables = Arc::new(source.tables.refreshed());
            source.loader_generation = loader_generation;
            source.workspace.use_tables(&source.tables);
        }
        None => {
            let tables = Arc::new(Tables::default().refreshed());
            *source = Some(Source {
                workspace: Workspace::install(&tables),
                tables,
                loader_generation,
                backlog: Vec::new(),
            });
        }
    }
}

/// Starts the timers, or moves them to another signal if the host has taken ours.
fn keep_timers_running() {
    if threads().signal().is_some_and(signal::is_ours) {
        return;
    }
    if !stack::can_check_memory() {
        return cannot_sample("this kernel or emulator cannot tell which memory is readable");
    }
    let signal = signal::claim();
    if signal.is_none() {
        cannot_sample("the program handles or blocks every real-time signal; leave one free");
    }
    // For another thread a refusal may only mean that it has ended, so the trial is on this one.
    if let Some(Err(error)) = signal.map(|signal| Timer::start(thread_id(), signal, usize::MAX)) {
        return cannot_sample(format_args!(
            "this kernel or emulator gives it no timer on a thread's CPU clock: {error}; \
             check `ulimit -i` and any system call filter"
        ));
    }
    let alive = threads::alive();
    let mut threads = threads();
    threads.set_signal(signal);
    threads.sweep(&alive);
}

fn cannot_sample(cause: impl std::fmt::Display) {
    static WARNING: WarnOnce = WarnOnce::new();
    WARNING.warn(format_args!("the profiler takes no samples: {cause}"));
}

impl Source {
    fn empty_ring(&mut self) {
        if self.workspace.has_lost_samples.load(Ordering::Relaxed) {
            static WARNING: WarnOnce = WarnOnce::new();
            WARNING
                .warn("the profiler fell behind, and some samples are missing from its profiles");
        }
        for (moment, addresses) in self.workspace.ring.drain() {
            let thread_name = threads::name_of(moment.thread_id);
            if thread_name.as_deref().is_some_and(threads::is_own) {
                continue;
            }
            self.backlog.extend((0..=moment.missed.min(MAX_MISSED)).map(|periods_ago| Sample {
                time: Timestamp(
                    moment.time.0.saturating_sub((SAMPLE_PERIOD * periods_ago).as_micros() as u64),
                ),
                seen: moment.time,
                thread_id: moment.thread_id,
                thread_name: thread_name.clone(),
                tag: moment.tag,
                addresses: Arc::clone(&addresses),
            }));
        }
        if self.backlog.len() > MAX_BACKLOG {
            self.backlog.truncate(MAX_BACKLOG);
            self.workspace.has_lost_samples.store(true, Ordering::Relaxed);
        }
    }
}
