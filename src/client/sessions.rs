//! Release health, kept per project and release: a session per process, or counts of requests.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::consent::ConsentSwitch;
use super::delay_queue::{DelayQueue, Delayed};
use super::destination::Destination;
use crate::protocol::session::aggregates_item;
use crate::protocol::{Aggregates, EventId, Health, Item, Quantities, Release, Session, Timestamp};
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
    requests: Arc<DelayQueue<Release, RequestCounts>>,
}

struct RequestCounts(Release, Aggregates);

impl SessionPipeline {
    pub(crate) fn new(destination: &Arc<Destination>) -> Self {
        Self {
            destination: destination.clone(),
            processes: PerProcess::default(),
            requests: DelayQueue::new(destination),
        }
    }

    /// Begins the process's session if need be, and applies `change`, which tells whether an update
    /// is due.
    pub(crate) fn update(
        &self,
        release: &Release,
        switch: &Arc<ConsentSwitch>,
        change: impl FnOnce(&mut Session) -> bool,
    ) -> Option<Item> {
        let mut processes = lock(self.processes.get());
        let (slot, _) = processes.entry(release.clone()).or_insert_with(|| {
            let (id, started) = (EventId::random(), Timestamp::now());
            let session = Session { id, started, errors: 0, has_crashed: false, updates_sent: 0 };
            (Some(session), switch.clone())
        });
        let session = slot.as_mut()?;
        let update = change(session).then(|| session.update(release, false));
        slot.take_if(|session| session.has_crashed);
        update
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
        for (release, (session, switch)) in
            lock(self.processes.get()).iter_mut().filter(|_| is_closing)
        {
            if let Some(mut session) = session.take().filter(|_| switch.is_on()) {
                self.destination.submit_envelope(session.update(release, true));
            }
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
