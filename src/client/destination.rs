//! Where a route's data goes: one project, or several mirrors. Routes with the same DSNs share one.

use std::sync::Arc;

use super::mirror;
use crate::protocol::{Category, Envelope, Quantities, Reason};
use crate::sys::stable_hash;
use crate::transport::{Encoded, Job, Project};

pub(crate) struct Destination {
    projects: Vec<Arc<Project>>,
    /// The local viewer, and the route names to tag its copies with.
    spotlight: Option<(Arc<Project>, String)>,
    /// Equal for equal DSNs, across reloads and processes.
    identity: u64,
    mark: u32,
}

impl Destination {
    pub(crate) fn new(
        projects: Vec<Arc<Project>>,
        spotlight: Option<(Arc<Project>, String)>,
    ) -> Self {
        let dsns = || projects.iter().filter_map(|project| project.dsn());
        let addresses: String = dsns().map(|dsn| format!("{dsn} ")).collect();
        let keys: String = dsns().map(|dsn| dsn.public_key.as_str()).collect();
        // With no DSN, only its name tells a route that Spotlight shows from another.
        let label =
            spotlight.as_ref().filter(|_| projects.is_empty()).map_or("", |(_, label)| label);
        Self {
            identity: stable_hash(format!("{addresses}{keys}{label}").as_bytes()),
            // Without the keys, so that feedback still finds the project after they are rotated.
            mark: (stable_hash(format!("{addresses}{label}").as_bytes()) >> 16) as u32,
            projects,
            spotlight,
        }
    }

    pub(crate) fn projects(&self) -> &[Arc<Project>] {
        &self.projects
    }

    pub(crate) fn viewer(&self) -> Option<&Arc<Project>> {
        self.spotlight.as_ref().map(|(viewer, _)| viewer)
    }

    /// Whether it was made from exactly these parts, so that a reload can keep it.
    pub(crate) fn is_made_of(
        &self,
        projects: &[Arc<Project>],
        spotlight: Option<&(Arc<Project>, String)>,
    ) -> bool {
        let viewer =
            |(project, label): &(Arc<Project>, String)| (Arc::as_ptr(project), label.clone());
        self.projects.iter().map(Arc::as_ptr).eq(projects.iter().map(Arc::as_ptr))
            && self.spotlight.as_ref().map(viewer) == spotlight.map(viewer)
    }

    #[inline]
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.identity == other.identity
    }

    pub(crate) fn identity(&self) -> u64 {
        self.identity
    }

    /// What the ids of this destination's events carry.
    pub(crate) fn mark(&self) -> u32 {
        self.mark
    }

    /// Whether nobody would take this category now, so that building an item is wasted work.
    #[inline]
    pub(crate) fn is_limited(&self, category: Category) -> bool {
        self.spotlight.is_none() && self.projects.iter().all(|project| project.is_limited(category))
    }

    /// Whether a queue could take an error of this size without losing anything as urgent. A dead
    /// mirror's does not speak for the others.
    pub(crate) fn has_room(&self, bytes: usize) -> bool {
        self.projects.iter().chain(self.viewer()).any(|project| project.has_room(bytes))
    }

    /// The healthiest mirror sets the pace.
    #[inline]
    pub(crate) fn backpressure_factor(&self) -> u32 {
        self.projects.iter().map(|project| project.backpressure_factor()).min().unwrap_or(0)
    }

    #[inline]
    pub(crate) fn count_dropped(&self, reason: Reason, category: Category, quantity: u64) {
        self.projects.iter().for_each(|project| project.count_dropped(reason, category, quantity));
    }

    pub(crate) fn submit(&self, job: Box<dyn Job>) {
        match (&self.projects[..], &self.spotlight) {
            ([only], None) => only.submit(job),
            (projects, spotlight) => mirror::submit_to_all(job, projects, spotlight.as_ref()),
        }
    }

    /// Submits an envelope that was small enough to write on the spot.
    pub(crate) fn submit_envelope(&self, envelope: impl Into<Envelope>) {
        self.submit(Box::new(ReadyEnvelope(envelope.into())));
    }
}

struct ReadyEnvelope(Envelope);

impl Job for ReadyEnvelope {
    fn quantities(&self) -> Quantities {
        self.0.items.iter().flat_map(|item| item.quantities.iter().copied()).collect()
    }

    fn size(&self) -> usize {
        self.0.items.iter().map(|item| item.bytes.len()).sum()
    }

    fn encode(self: Box<Self>) -> Encoded {
        Encoded { envelope: Some(self.0), dropped: Vec::new() }
    }
}

/// The projects' addresses, without their keys.
impl std::fmt::Display for Destination {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let dsns = self.projects.iter().filter_map(|project| Some(project.dsn()?.to_string()));
        let viewer = self.spotlight.iter().map(|_| "Spotlight".to_owned());
        f.pad(&dsns.chain(viewer).collect::<Vec<_>>().join(" | "))
    }
}
