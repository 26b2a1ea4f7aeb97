//! Decides, as a request goes on, whether `keep_failed_traces` or `keep_slow_traces` keeps it.
//!
//! All of a request's segments share one [`Keep`]. It notes how the request went for each isolation
//! group, and holds the segments that ended unsampled until that is known. What it holds is resumed
//! outside its lock.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crate::client::Client;
use crate::context::IsolationGroup;
use crate::protocol::Timestamp;
use crate::sys::lock;

/// The tag that says why a trace was kept.
pub(crate) const TAG: &str = "trace.kept";

const MAX_REQUEST_BYTES: usize = 2 << 20;
const MAX_PROCESS_BYTES: usize = 32 << 20;
/// A request holds this much without asking, so that small ones share no counter among threads.
const FREE_BYTES: usize = 8 << 10;
static PROCESS_BYTES: AtomicUsize = AtomicUsize::new(0);

/// One trace of the budget pays for this many streamed spans, or a request that fails once and then
/// goes on for days would be sent for ever.
const SPANS_PER_TRACE: u32 = 1024;
const SPANS_PER_SEGMENT: u32 = 16;

#[derive(Clone, Copy, Debug)]
pub(crate) enum KeepReason {
    Failed,
    Slow,
}

impl KeepReason {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Failed => "failed",
            Self::Slow => "slow",
        }
    }
}

pub(crate) enum KeepDecision {
    Kept(KeepReason),
    /// The ordinary sampling stands.
    NotKept,
    /// The request may yet fail or turn out slow.
    Pending,
}

#[derive(Default)]
pub(crate) struct Keep(Mutex<State>);

#[derive(Default)]
struct State {
    shared: Course,
    isolated: Vec<(IsolationGroup, Course)>,
    has_ended: bool,
    waiting: Vec<Waiting>,
    bytes: usize,
    budgets: Vec<BudgetAnswer>,
}

/// How the request has gone for one isolation group.
#[derive(Default)]
struct Course {
    has_failed: bool,
    /// The longest of its roots that have ended.
    longest: Duration,
    /// When its outermost open root began.
    open_since: Option<Timestamp>,
}

struct Waiting {
    /// The group whose failure decides it, if failures do.
    group: Option<IsolationGroup>,
    resume: Box<dyn FnOnce() + Send>,
}

/// A project's budget is asked once for a trace, so that it gets all of it or none.
struct BudgetAnswer {
    destination: u64,
    has_room: bool,
    spans_left: u32,
}

impl Keep {
    /// Notes that a root of `group` began.
    #[inline]
    pub(crate) fn open_root(&self, group: IsolationGroup, start: Timestamp) {
        lock(&self.0).course(group).open_since.get_or_insert(start);
    }

    #[inline]
    pub(crate) fn close_root(&self, group: IsolationGroup, start: Timestamp, end: Timestamp) {
        let mut state = lock(&self.0);
        let course = state.course(group);
        course.open_since.take_if(|since| *since == start);
        course.longest = course.longest.max(end.since(start));
    }

    /// What waited for a failure leaves at once, as the process may not outlive it.
    pub(crate) fn fail(&self, group: IsolationGroup) {
        let mut state = lock(&self.0);
        state.course(group).has_failed = true;
        let decided: Vec<_> = state.waiting.extract_if(.., |it| it.group == Some(group)).collect();
        drop(state);
        resume_all(decided);
    }

    #[inline(never)]
    pub(crate) fn end(&self) {
        let mut state = lock(&self.0);
        if state.has_ended && state.bytes == 0 {
            return;
        }
        // A root that no route wants has no segment to close it.
        if let Some(since) = state.shared.open_since.take() {
            state.shared.longest = state.shared.longest.max(Timestamp::now().since(since));
        }
        state.has_ended = true;
        state.set_bytes(0);
        if !state.waiting.is_empty() {
            let decided = std::mem::take(&mut state.waiting);
            drop(state);
            resume_all(decided);
        }
    }

    /// Decides for one segment of `client`. `rate` is the one at which it was sampled, if it was.
    #[inline]
    pub(crate) fn decide(&self, client: &Client, rate: Option<f64>) -> KeepDecision {
        let (settings, mut state) = (&client.settings, lock(&self.0));
        let (has_ended, course) = (state.has_ended, state.course(client.group));
        // A sampled segment may have to leave early, and must not then be weighted as one of many.
        let so_far = rate.and(course.open_since).map(|since| Timestamp::now().since(since));
        let longest = course.longest.max(so_far.unwrap_or_default());
        let reason = if settings.keep_failed_traces && course.has_failed {
            KeepReason::Failed
        } else if settings.keep_slow_traces.is_some_and(|slow| longest >= slow) {
            KeepReason::Slow
        } else {
            return if has_ended { KeepDecision::NotKept } else { KeepDecision::Pending };
        };
        // A trace that was sampled by chance pays too, or the rates would no longer be true.
        if rate == Some(1.0) || state.spend(client, SPANS_PER_SEGMENT) {
            KeepDecision::Kept(reason)
        } else {
            KeepDecision::NotKept
        }
    }

    /// Whether the budget pays for one more streamed span of a kept segment.
    pub(crate) fn admits_span(&self, client: &Client) -> bool {
        lock(&self.0).spend(client, 1)
    }

    /// Asks for room to hold `bytes` more until the request ends.
    pub(crate) fn reserve(&self, bytes: usize) -> bool {
        let mut state = lock(&self.0);
        let wanted = state.bytes + bytes;
        let fits = wanted <= FREE_BYTES
            || wanted <= MAX_REQUEST_BYTES
                && PROCESS_BYTES.load(Relaxed) + bytes <= MAX_PROCESS_BYTES;
        if fits {
            state.set_bytes(wanted);
        }
        fits
    }

    /// Calls `resume` once [`Self::decide`] is no longer pending for `client`.
    pub(crate) fn wait(&self, client: &Client, resume: Box<dyn FnOnce() + Send>) {
        let group = client.settings.keep_failed_traces.then_some(client.group);
        let mut state = lock(&self.0);
        if state.has_ended || group.is_some_and(|group| state.course(group).has_failed) {
            drop(state);
            resume();
        } else {
            state.waiting.push(Waiting { group, resume });
        }
    }
}

#[inline(never)]
fn resume_all(decided: Vec<Waiting>) {
    decided.into_iter().for_each(|it| (it.resume)());
}

impl State {
    #[inline]
    fn course(&mut self, group: IsolationGroup) -> &mut Course {
        if group == IsolationGroup::SHARED {
            return &mut self.shared;
        }
        group.entry_in(&mut self.isolated)
    }

    #[inline]
    fn set_bytes(&mut self, bytes: usize) {
        let [before, after] = [self.bytes, bytes].map(|it| it.saturating_sub(FREE_BYTES));
        if before != after {
            PROCESS_BYTES.fetch_add(after.wrapping_sub(before), Relaxed);
        }
        self.bytes = bytes;
    }

    #[inline(never)]
    fn spend(&mut self, client: &Client, spans: u32) -> bool {
        let destination = client.destination.identity();
        let index = self.budgets.iter().position(|it| it.destination == destination);
        let index = index.unwrap_or_else(|| {
            self.budgets.push(BudgetAnswer { destination, has_room: false, spans_left: 0 });
            self.budgets.len() - 1
        });
        let answer = &mut self.budgets[index];
        if answer.spans_left < spans {
            let budget = client.settings.keep_traces_budget.as_ref();
            answer.has_room =
                budget.is_none_or(|quota| lock(client.buffers.keep_budget.get()).admit(quota));
            answer.spans_left = SPANS_PER_TRACE;
        }
        answer.spans_left -= spans;
        answer.has_room
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.set_bytes(0);
    }
}
