//! Release health, kept per project and release: a session per process, or counts of requests.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::consent::ConsentSwitch;
use super::destination::Destination;
use super::request::Request;
use super::{Client, timer};
use crate::config::SessionMode;
use crate::protocol::envelope::Item;
use crate::protocol::ids::EventId;
use crate::protocol::session::{Aggregates, Health, Release, Session, aggregates_item};
use crate::protocol::time::Timestamp;
use crate::sys::lock;

const MINUTE: Duration = Duration::from_secs(60);
/// The most minutes that one item may hold.
const MAX_BUCKETS: usize = 100;

#[derive(Default)]
pub(super) struct Sessions(Mutex<State>);

#[derive(Default)]
struct State {
    /// `None` once it has ended. The switch is that of the route which began it.
    processes: BTreeMap<Release, (Option<Session>, Arc<ConsentSwitch>)>,
    requests: BTreeMap<Release, Aggregates>,
    is_timer_set: bool,
}

impl Sessions {
    pub(super) fn send_aggregates(&self, destination: &Destination) {
        lock(&self.0).send_aggregates(destination);
    }

    pub(super) fn end(&self, destination: &Destination) {
        for (release, (session, switch)) in &mut lock(&self.0).processes {
            if let Some(mut session) = session.take().filter(|_| switch.is_on()) {
                destination.submit_envelope(session.update(release, true));
            }
        }
    }
}

impl State {
    fn send_aggregates(&mut self, destination: &Destination) {
        for (release, aggregates) in std::mem::take(&mut self.requests) {
            destination.submit_envelope(aggregates_item(&release, &aggregates));
        }
    }
}

impl Client {
    /// The release to count sessions of this mode under, if the route counts them.
    fn session_release(&self, mode: SessionMode) -> Option<Release> {
        let settings = &self.settings;
        let name = settings.release.as_ref().filter(|_| self.counts_sessions(mode))?;
        Some(Release { name: name.clone(), environment: settings.environment.clone() })
    }

    #[inline]
    fn counts_sessions(&self, mode: SessionMode) -> bool {
        self.settings.auto_session_tracking && self.settings.session_mode == mode && self.is_on()
    }

    /// Begins the process's session in this project, unless it has one for this release.
    pub(crate) fn start_session(&self) {
        if let Some(update) = self.update_session(|session| session.updates_sent == 0) {
            self.destination.submit_envelope(update);
        }
    }

    /// Applies `change`, which tells whether an update is due.
    fn update_session(&self, change: impl FnOnce(&mut Session) -> bool) -> Option<Item> {
        let release = self.session_release(SessionMode::Application)?;
        let mut state = lock(&self.destination.sessions.get().0);
        let (slot, _) = state.processes.entry(release.clone()).or_insert_with(|| {
            let (id, started) = (EventId::random(), Timestamp::now());
            let session = Session { id, started, errors: 0, has_crashed: false, updates_sent: 0 };
            (Some(session), self.switch.clone())
        });
        let session = slot.as_mut()?;
        let update = change(session).then(|| session.update(&release, false));
        slot.take_if(|session| session.has_crashed);
        update
    }

    #[inline]
    pub(super) fn join_request(self: &Arc<Self>, request: &Request, health: Health) {
        if self.counts_sessions(SessionMode::Request) {
            request.note_session(self, health);
        }
    }

    /// Counts an error or crash. Returns the update to send, if it changes how the session stands.
    pub(super) fn count_error(
        self: &Arc<Self>,
        request: Option<&Request>,
        health: Health,
    ) -> Option<Item> {
        request.inspect(|request| self.join_request(request, health));
        self.update_session(|session| {
            session.errors += 1;
            session.has_crashed = health == Health::Crashed;
            session.errors == 1 || session.has_crashed
        })
    }

    pub(super) fn count_request(&self, started: Timestamp, health: Health) {
        let Some(release) = self.session_release(SessionMode::Request) else { return };
        let minute = Timestamp(started.0 - started.0 % MINUTE.as_micros() as u64);
        let mut state = lock(&self.destination.sessions.get().0);
        let aggregates = state.requests.entry(release).or_default();
        aggregates.entry(minute).or_default()[health as usize] += 1;
        if aggregates.len() == MAX_BUCKETS {
            state.send_aggregates(&self.destination);
        } else if !std::mem::replace(&mut state.is_timer_set, true) {
            let destination = self.destination.clone();
            timer::schedule(Instant::now() + MINUTE, move || {
                let mut state = lock(&destination.sessions.get().0);
                state.is_timer_set = false;
                state.send_aggregates(&destination);
            });
        }
    }
}
