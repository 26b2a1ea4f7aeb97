//! Release health: how many runs or requests of a release went well.

use std::collections::BTreeMap;

use super::envelope::Item;
use super::ids::EventId;
use super::json::{Object, object_bytes};
use super::outcome::Category;
use super::time::Timestamp;

/// How a session has gone so far. Worse compares greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    #[default]
    Clean,
    Errored,
    /// A panic happened, and the process lived on.
    Unhandled,
    Crashed,
}

/// The release that sessions count towards.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Release {
    pub(crate) name: String,
    pub(crate) environment: String,
}

impl Release {
    fn write(&self, holder: &mut Object<'_>) {
        holder.object("attrs", |attrs| {
            attrs.field("release", &self.name);
            attrs.field("environment", &self.environment);
        });
    }
}

/// The whole state of one run of the process.
#[derive(Clone, Debug)]
pub(crate) struct Session {
    id: EventId,
    started: Timestamp,
    errors: u64,
    pub(crate) health: Health,
    pub(crate) last_panic: Option<LastPanic>,
    pub(crate) updates_sent: u64,
}

/// Whether a panic was on the main thread, and its time. The greatest is to blame for a death.
pub(crate) type LastPanic = (bool, Timestamp);

impl Session {
    pub(crate) fn new() -> Self {
        let (id, started) = (EventId::random(), Timestamp::now());
        Self { id, started, errors: 0, health: Health::Clean, last_panic: None, updates_sent: 0 }
    }

    /// Returns whether an update is due.
    pub(crate) fn count_error(&mut self, health: Health) -> bool {
        (self.errors, self.health) = (self.errors + 1, self.health.max(health));
        self.errors == 1 || health == Health::Crashed
    }

    /// The next update. None may follow one that `ends` the session, or a crash.
    pub(crate) fn update(&mut self, release: &Release, ends: bool) -> Item {
        let now = Timestamp::now();
        let status = match (self.health, ends) {
            (Health::Crashed, _) => "crashed",
            (_, false) => "ok",
            (Health::Unhandled, true) => "unhandled",
            (_, true) => "exited",
        };
        let payload = object_bytes(|session| {
            session.field("sid", self.id);
            session.field("init", self.updates_sent == 0);
            session.field("started", self.started.rfc3339());
            session.field("timestamp", now.rfc3339());
            session.field("duration", now.since(self.started).as_secs_f64());
            session.field("status", status);
            session.field("errors", self.errors);
            release.write(session);
        });
        self.updates_sent += 1;
        Item::single("session", Category::Session, &payload)
    }
}

/// Requests by the minute in which they started, then by [`Health`].
pub(crate) type Aggregates = BTreeMap<Timestamp, [u64; 4]>;

pub(crate) fn aggregates_item(release: &Release, aggregates: &Aggregates) -> Item {
    let payload = object_bytes(|sessions| {
        sessions.objects("aggregates", aggregates, |bucket, (minute, counts)| {
            bucket.field("started", minute.rfc3339());
            for (key, count) in
                ["exited", "errored", "unhandled", "crashed"].into_iter().zip(counts)
            {
                bucket.optional(key, Some(count).filter(|&&count| count > 0));
            }
        });
        release.write(sessions);
    });
    Item::single("sessions", Category::Session, &payload)
}
