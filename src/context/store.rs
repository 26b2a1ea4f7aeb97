//! A request's breadcrumbs and scope, with a compartment of their own for isolated routes.

use std::sync::{Arc, Mutex};

use super::scope::Scope;
use super::trail::{Crumb, Trail};
use crate::protocol::attachment::Attachment;
use crate::protocol::ids::EventId;
use crate::sys::{host, lock, stable_hash};

/// Outside any span every thread has a compartment, so the oldest must be able to go.
const MAX_COMPARTMENTS: usize = 256;

/// The routes that share context: all of them, or one that is `isolated`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Realm(u64);

impl Realm {
    pub(crate) const SHARED: Self = Self(0);

    pub(crate) fn isolated(route: &str) -> Self {
        Self(stable_hash(route.as_bytes()).max(1))
    }
}

#[derive(Clone, Debug, Default)]
struct Compartment {
    trail: Trail,
    /// Copied on write, so that an error takes its snapshot for the price of a reference.
    scope: Option<Arc<Scope>>,
    /// Apart from the scope, so that only errors keep them alive.
    attachments: Vec<Attachment>,
    last_event: Option<EventId>,
}

/// A realm, and a thread id or 0.
type Key = (Realm, u32);

#[derive(Clone, Debug, Default)]
struct Compartments {
    shared: Compartment,
    others: Vec<(Key, Compartment)>,
}

impl Compartments {
    fn find(&self, key: Key) -> Option<&Compartment> {
        match key {
            (Realm::SHARED, 0) => Some(&self.shared),
            _ => self.others.iter().find(|(other, _)| *other == key).map(|(_, found)| found),
        }
    }

    #[inline]
    fn open(&mut self, key: Key) -> &mut Compartment {
        if key == (Realm::SHARED, 0) {
            return &mut self.shared;
        }
        let index = self.others.iter().position(|(other, _)| *other == key).unwrap_or_else(|| {
            self.others.drain(..(self.others.len() + 1).saturating_sub(MAX_COMPARTMENTS));
            self.others.push((key, Compartment::default()));
            self.others.len() - 1
        });
        &mut self.others[index].1
    }
}

#[derive(Debug, Default)]
pub(crate) struct Store {
    /// With no span to tell work apart, one thread's user and flags must not reach another's errors.
    scope_per_thread: bool,
    compartments: Mutex<Compartments>,
}

impl Store {
    /// The store for what happens outside any span.
    pub(crate) fn ambient() -> Self {
        Self { scope_per_thread: true, ..Self::default() }
    }

    pub(crate) fn fork(&self) -> Self {
        Self { scope_per_thread: false, compartments: Mutex::new(lock(&self.compartments).clone()) }
    }

    fn scope_key(&self, realm: Realm) -> Key {
        (realm, if self.scope_per_thread { host::thread_id() } else { 0 })
    }

    #[inline]
    pub(crate) fn add_crumb(&self, realm: Realm, crumb: &Crumb<'_>, max_count: usize) {
        lock(&self.compartments).open((realm, 0)).trail.push(crumb, max_count);
    }

    pub(crate) fn trail(&self, realm: Realm) -> Trail {
        lock(&self.compartments)
            .find((realm, 0))
            .map(|found| found.trail.clone())
            .unwrap_or_default()
    }

    /// `change` runs under the lock, so it must not call user code.
    pub(crate) fn edit<T>(&self, realm: Realm, change: impl FnOnce(&mut Scope) -> T) -> T {
        let mut compartments = lock(&self.compartments);
        change(Arc::make_mut(
            compartments.open(self.scope_key(realm)).scope.get_or_insert_default(),
        ))
    }

    pub(crate) fn scope(&self, realm: Realm) -> Option<Arc<Scope>> {
        lock(&self.compartments).find(self.scope_key(realm))?.scope.clone()
    }

    pub(crate) fn edit_attachments<T>(
        &self,
        realm: Realm,
        change: impl FnOnce(&mut Vec<Attachment>) -> T,
    ) -> T {
        change(&mut lock(&self.compartments).open(self.scope_key(realm)).attachments)
    }

    pub(crate) fn attachments(&self, realm: Realm) -> Vec<Attachment> {
        let compartments = lock(&self.compartments);
        compartments
            .find(self.scope_key(realm))
            .map(|found| found.attachments.clone())
            .unwrap_or_default()
    }

    pub(crate) fn last_event(&self) -> Option<EventId> {
        lock(&self.compartments).find(self.scope_key(Realm::SHARED))?.last_event
    }

    pub(crate) fn set_last_event(&self, id: EventId) {
        lock(&self.compartments).open(self.scope_key(Realm::SHARED)).last_event = Some(id);
    }

    /// Frees everything now, as queued items and thread caches may keep the request itself alive.
    pub(crate) fn clear(&self) {
        *lock(&self.compartments) = Compartments::default();
    }
}
