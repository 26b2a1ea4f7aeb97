//! Sends a test event to every project and reports how each answered.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};

use super::routing::Routing;
use crate::client::Client;
use crate::client::errors::ErrorPipeline;
use crate::protocol::EventId;
use crate::sys::{lock, thread};
use crate::transport::{Project, VerifyError};

const MAX_AT_ONCE: usize = 16;

/// How one project answered a test event. It displays as one line.
/// See [`Router::verify`](crate::Router::verify).
#[derive(Clone, Debug)]
pub struct Verification {
    project: String,
    routes: Vec<String>,
    result: Result<EventId, VerifyError>,
}

impl Verification {
    /// The project's DSN, without its key.
    pub fn project(&self) -> &str {
        &self.project
    }

    /// The routes that send to it.
    pub fn routes(&self) -> impl Iterator<Item = &str> {
        self.routes.iter().map(String::as_str)
    }

    /// The id of the event that it accepted.
    ///
    /// # Errors
    ///
    /// Why it did not accept it.
    pub fn result(&self) -> Result<EventId, &VerifyError> {
        self.result.as_ref().copied()
    }
}

impl fmt::Display for Verification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({}): ", self.routes.join(", "), self.project)?;
        match &self.result {
            Ok(id) => write!(f, "ok, event {id}"),
            Err(error) => write!(f, "FAILED, {error}"),
        }
    }
}

pub(super) fn verify(routing: &Routing) -> Vec<Verification> {
    let mut checks: Vec<(&Arc<Project>, Vec<&Arc<Client>>)> = Vec::new();
    let mut places = HashMap::new();
    for client in routing.clients().filter(|client| client.is_on()) {
        for project in client.destination.projects() {
            let place = *places.entry(Arc::as_ptr(project)).or_insert(checks.len());
            checks.extend((place == checks.len()).then(|| (project, Vec::new())));
            checks[place].1.push(client);
        }
    }
    let (waiting, done) = (Mutex::new(checks.iter().enumerate()), Mutex::new(Vec::new()));
    let work = || {
        let next = || lock(&waiting).next();
        while let Some((place, (project, clients))) = next() {
            let verification = check(project, clients);
            lock(&done).push((place, verification));
        }
    };
    std::thread::scope(|scope| {
        // The caller works too, so a thread that cannot be started only costs time.
        for _ in 1..checks.len().min(MAX_AT_ONCE) {
            let _ = std::thread::Builder::new()
                .name("sentry-verify".into())
                .spawn_scoped(scope, || thread::shielded(work));
        }
        thread::shielded(work);
    });
    let mut done = std::mem::take(&mut *lock(&done));
    done.sort_by_key(|(place, _)| *place);
    done.into_iter().map(|(_, verification)| verification).collect()
}

fn check(project: &Project, clients: &[&Arc<Client>]) -> Verification {
    let envelope = ErrorPipeline(clients[0]).test_envelope();
    let id = envelope.event_id.unwrap_or(EventId::NIL);
    Verification {
        project: project.dsn().map(ToString::to_string).unwrap_or_default(),
        routes: clients.iter().map(|client| client.name.clone()).collect(),
        result: project.probe(envelope).map(|()| id),
    }
}
