//! How one request has gone for each project that counts requests as sessions.

use std::sync::{Arc, Mutex};

use super::route::Client;
use crate::config::options::SessionMode;
use crate::protocol::{Health, Timestamp};
use crate::sys::lock;

/// They are counted when it is dropped, so a panic that has no route yet can outlast its request.
pub(crate) struct RequestSessions {
    started: Timestamp,
    projects: Mutex<Vec<(Arc<Client>, Health)>>,
}

impl Default for RequestSessions {
    fn default() -> Self {
        Self { started: Timestamp::now(), projects: Mutex::default() }
    }
}

impl RequestSessions {
    /// Notes that `client`'s project took part, and that it went at best as well as `health`.
    pub(crate) fn note(&self, client: &Arc<Client>, health: Health) {
        if client.session_release(SessionMode::Request).is_none() {
            return;
        }
        let is_same = |other: &Client| {
            other.destination.is_same(&client.destination)
                && other.settings.release == client.settings.release
        };
        let mut projects = lock(&self.projects);
        match projects.iter_mut().find(|(other, _)| is_same(other)) {
            Some((_, so_far)) => *so_far = health.max(*so_far),
            None => projects.push((client.clone(), health)),
        }
    }
}

impl Drop for RequestSessions {
    fn drop(&mut self) {
        for (client, health) in lock(&self.projects).drain(..) {
            if let Some(release) = client.session_release(SessionMode::Request) {
                client.buffers.sessions.count_request(&release, self.started, health);
            }
        }
    }
}
