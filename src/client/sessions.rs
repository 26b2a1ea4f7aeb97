//! Release health, kept per project and release: a session per process, or counts of requests.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::consent::ConsentSwitch;
use super::delay_queue::{DelayQueue, Delayed};
use super::destination::Destination;
use crate::protocol::session::aggregates_item;
use crate::protocol::{
    Aggregates, Health, Item, LastPanic, Quantities, Release, Session, Timestamp,
};
use crate::sys::fork::PerProcess;
use crate::sys::lock;

const MINUTE: Duration = Duration::from_secs(60);
/// The most minutes that one item may hold.
const MAX_BUCKETS: usize = 100;

/// `None` once it has ended. The switch is that of the route which began it.
type ProcessSession = (Option<Session>, Arc<ConsentSwitch>);

pub(crate) struct SessionPipeline {
    destination: Arc<Destination>,
    processes: PerProcess<Mutex<BTreeMap<Release, ProcessSession>>>,
    has_started_by_hand: AtomicBool,
    requests: Arc<DelayQueue<Release, RequestCounts>>,
}

struct RequestCounts(Release, Aggregates);

impl SessionPipeline {
    pub(crate) fn new(destination: &Arc<Destination>) -> Self {
        Self {
            destination: destination.clone(),
            processes: PerProcess::default(),
            has_started_by_hand: AtomicBool::new(false),
            requests: DelayQueue::new(destination),
        }
    }

    /// Applies `change`, which tells whether an update is due, to the process's session. If there
    /// has been none for this release, one begins under the switch in `begin`.
    pub(crate) fn update(
        &self,
        release: &Release,
        begin: Option<&Arc<ConsentSwitch>>,
        change: impl FnOnce(&mut Session) -> bool,
    ) -> Option<Item> {
        let mut processes = lock(self.processes.get());
        if let Some(switch) = begin.filter(|_| !processes.contains_key(release)) {
            processes.insert(release.clone(), (Some(Session::new()), switch.clone()));
        }
        let (slot, _) = processes.get_mut(release)?;
        let session = slot.as_mut()?;
        let update = change(session).then(|| session.update(release, false));
        slot.take_if(|session| session.health == Health::Crashed);
        update
    }

    /// Begins a session by hand, unless one is running.
    pub(crate) fn start(&self, release: &Release, switch: &Arc<ConsentSwitch>) {
        self.has_started_by_hand.store(true, Relaxed);
        let mut processes = lock(self.processes.get());
        if processes.get(release).is_none_or(|(session, _)| session.is_none()) {
            let mut session = Session::new();
            self.destination.submit_envelope(session.update(release, false));
            processes.insert(release.clone(), (Some(session), switch.clone()));
        }
    }

    #[inline]
    pub(crate) fn has_started_by_hand(&self) -> bool {
        self.has_started_by_hand.load(Relaxed)
    }

    pub(crate) fn last_panic(&self) -> Option<LastPanic> {
        lock(self.processes.get()).values().filter_map(|(it, _)| it.as_ref()?.last_panic).max()
    }

    /// Ends the process's sessions. The one that had `fatal_panic` has crashed.
    pub(crate) fn end(&self, fatal_panic: Option<LastPanic>) {
        for (release, (session, switch)) in lock(self.processes.get()).iter_mut() {
            if let Some(mut session) = session.take().filter(|_| switch.is_on()) {
                if fatal_panic.is_some() && session.last_panic == fatal_panic {
                    session.health = Health::Crashed;
                }
                self.destination.submit_envelope(session.update(release, true));
            }
        }
    }

    pub(crate) fn count_request(&self, release: &Release, started: Timestamp, health: Health) {
        let minute = Timestamp(started.0 - started.0 % MINUTE.as_micros() as u64);
        let new = || RequestCounts(release.clone(), Aggregates::new());
        self.requests.update(release.clone(), new, |RequestCounts(_, minutes)| {
            minutes.entry(minute).or_default()[health as usize] += 1;
            minutes.len() == MAX_BUCKETS
        });
    }

    pub(crate) fn drain(&self, is_closing: bool) {
        self.requests.drain();
        if is_closing {
            self.end(None);
        }
    }
}

impl Delayed for RequestCounts {
    const MAX_WAIT: Duration = MINUTE;

    fn size(&self) -> usize {
        size_of::<Self>()
    }

    fn quantities(&self) -> Quantities {
        Vec::new()
    }

    fn send(self, destination: &Destination) {
        destination.submit_envelope(aggregates_item(&self.0, &self.1));
    }
}
