//! A request's breadcrumbs and scope, with a compartment of their own for isolated routes.

use std::sync::{Arc, Mutex};

use super::scope::Scope;
use super::trail::{Crumb, Trail};
use crate::protocol::attachment::Attachment;
use crate::protocol::ids::EventId;
use crate::sys::{lock, stable_hash};

/// The routes that share context: all of them, or one that is `isolated`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Realm(u64);

impl Realm {
    pub(crate) const SHARED: Self = Self(0);

    pub(crate) fn isolated(route: &str) -> Self {
        Self(stable_hash(route.as_bytes()).max(1))
    }
}

/// What the routes of one group know of a request.
#[derive(Clone, Debug, Default)]
pub(crate) struct Compartment {
    pub(crate) trail: Trail,
    /// Copied on write, so that an error takes its snapshot for the price of a reference.
    pub(crate) scope: Option<Arc<Scope>>,
    /// These are apart from the scope, so that only errors keep them alive.
    pub(crate) attachments: Vec<Attachment>,
    pub(crate) last_event: Option<EventId>,
}

#[derive(Clone, Debug, Default)]
struct Compartments {
    shared: Compartment,
    isolated: Vec<(Realm, Compartment)>,
}

#[derive(Debug, Default)]
pub(crate) struct Store(Mutex<Compartments>);

impl Store {
    pub(crate) fn fork(&self) -> Self {
        Self(Mutex::new(lock(&self.0).clone()))
    }

    /// `work` runs under the lock, so it must not call user code.
    #[inline]
    pub(crate) fn with<T>(&self, realm: Realm, work: impl FnOnce(&mut Compartment) -> T) -> T {
        let Compartments { shared, isolated } = &mut *lock(&self.0);
        if realm == Realm::SHARED {
            return work(shared);
        }
        let index = isolated.iter().position(|(other, _)| *other == realm).unwrap_or_else(|| {
            isolated.push((realm, Compartment::default()));
            isolated.len() - 1
        });
        work(&mut isolated[index].1)
    }

    #[inline]
    pub(crate) fn add_crumb(&self, realm: Realm, crumb: &Crumb<'_>, max_count: usize) {
        self.with(realm, |own| own.trail.push(crumb, max_count));
    }

    /// `change` runs under the lock, so it must not call user code.
    pub(crate) fn edit<T>(&self, realm: Realm, change: impl FnOnce(&mut Scope) -> T) -> T {
        self.with(realm, |own| change(Arc::make_mut(own.scope.get_or_insert_default())))
    }

    pub(crate) fn scope(&self, realm: Realm) -> Option<Arc<Scope>> {
        self.with(realm, |own| own.scope.clone())
    }

    pub(crate) fn clear_attachments(&self) {
        let Compartments { shared, isolated } = &mut *lock(&self.0);
        isolated
            .iter_mut()
            .map(|(_, own)| own)
            .chain([shared])
            .for_each(|own| own.attachments.clear());
    }

    /// Frees everything now, as queued items and thread caches may keep the request itself alive.
    pub(crate) fn clear(&self) {
        *lock(&self.0) = Compartments::default();
    }
}
