//! A request's breadcrumbs and scope, kept apart for each isolated route.

use std::sync::{Arc, Mutex};

use super::breadcrumbs::{BreadcrumbBuffer, PackedBreadcrumb};
use super::http_request::HttpRequest;
use super::scope::Scope;
use crate::protocol::{Attachment, EventId};
use crate::sys::{Guard, lock, stable_hash};

/// The routes that share context: all of them, or one that is `isolated`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct IsolationGroup(u64);

impl IsolationGroup {
    pub(crate) const SHARED: Self = Self(0);

    pub(crate) fn isolated(route: &str) -> Self {
        Self(stable_hash(route.as_bytes()).max(1))
    }

    /// Its entry among those of the isolated groups, which is added if it has none.
    #[cold]
    pub(crate) fn entry_in<T: Default>(self, isolated: &mut Vec<(Self, T)>) -> &mut T {
        let index = isolated.iter().position(|(other, _)| *other == self).unwrap_or_else(|| {
            isolated.push((self, T::default()));
            isolated.len() - 1
        });
        &mut isolated[index].1
    }
}

/// What the routes of one group know of a request.
#[derive(Clone, Debug, Default)]
pub(crate) struct GroupContext {
    pub(crate) breadcrumbs: BreadcrumbBuffer,
    /// Copied on write, so that an error takes its snapshot for the price of a reference.
    scope: Option<Arc<Scope>>,
    /// It moves into the scope when that is first read, which for most requests is never.
    pub(crate) request: Option<HttpRequest>,
    /// The scope's tags and user alone. Logs keep this, and not a copy of the whole for each change.
    attributes: Option<Arc<Scope>>,
    /// These are apart from the scope, so that only errors keep them alive.
    pub(crate) attachments: Vec<Attachment>,
    pub(crate) last_event: Option<EventId>,
    /// A panic gets its id in the background. This count tells it whether an error has come since.
    pub(crate) errors: u32,
    pub(crate) pending_panics: u32,
}

impl GroupContext {
    /// Whether it has anything but breadcrumbs and the request's head.
    #[inline]
    fn has_more_than_most(&self) -> bool {
        let Self {
            breadcrumbs: _,
            request: _,
            scope,
            attributes,
            attachments,
            last_event,
            errors,
            pending_panics,
        } = self;
        scope.is_some()
            | attributes.is_some()
            | !attachments.is_empty()
            | last_event.is_some()
            | (errors | pending_panics != 0)
    }

    pub(crate) fn note_error(&mut self, id: EventId) {
        (self.last_event, self.errors) = (Some(id), self.errors.wrapping_add(1));
    }
}

#[derive(Clone, Debug, Default)]
struct Groups {
    shared: GroupContext,
    isolated: Vec<(IsolationGroup, GroupContext)>,
}

#[derive(Debug, Default)]
pub(crate) struct ContextStore(Mutex<Groups>);

impl ContextStore {
    pub(crate) fn copy_from(&self, other: &Self) {
        let groups = lock(&other.0).clone();
        *lock(&self.0) = groups;
    }

    /// `work` runs under the lock, so it must not call user code.
    #[inline(always)]
    pub(crate) fn with<T>(
        &self,
        group: IsolationGroup,
        work: impl FnOnce(&mut GroupContext) -> T,
    ) -> T {
        let mut groups = lock(&self.0);
        work(if group == IsolationGroup::SHARED {
            &mut groups.shared
        } else {
            group.entry_in(&mut groups.isolated)
        })
    }

    #[inline(always)]
    pub(crate) fn add_breadcrumb(
        &self,
        group: IsolationGroup,
        crumb: &PackedBreadcrumb<'_>,
        max_count: usize,
    ) {
        self.with(
            group,
            #[inline(always)]
            |own| own.breadcrumbs.push(crumb, max_count),
        );
    }

    /// `change` runs under the lock, so it must not call user code.
    pub(crate) fn edit<T>(&self, group: IsolationGroup, change: impl FnOnce(&mut Scope) -> T) -> T {
        self.with(group, |own| {
            let scope = Arc::make_mut(own.scope.get_or_insert_default());
            let result = change(scope);
            own.attributes.take_if(|old| old.tags != scope.tags || old.user != scope.user);
            result
        })
    }

    pub(crate) fn scope(&self, group: IsolationGroup) -> Option<Arc<Scope>> {
        self.with(group, |own| {
            if let Some(request) = own.request.take() {
                Arc::make_mut(own.scope.get_or_insert_default()).request = Some(request);
            }
            own.scope.clone()
        })
    }

    /// The part of the scope that becomes the attributes of a log, a metric or a streamed span.
    pub(crate) fn attributes(&self, group: IsolationGroup) -> Option<Arc<Scope>> {
        self.with(group, |own| {
            let Scope { tags, user, .. } = &**own.scope.as_ref()?;
            let copy =
                || Arc::new(Scope { tags: tags.clone(), user: user.clone(), ..Scope::default() });
            Some(own.attributes.get_or_insert_with(copy).clone())
        })
    }

    pub(crate) fn clear_attachments(&self) {
        let Groups { shared, isolated } = &mut *lock(&self.0);
        isolated
            .iter_mut()
            .map(|(_, own)| own)
            .chain([shared])
            .for_each(|own| own.attachments.clear());
    }

    /// Frees everything now, as queued items and thread caches may keep the request itself alive.
    #[inline]
    pub(crate) fn clear(&self) {
        let mut groups = lock(&self.0);
        groups.shared.breadcrumbs.recycle();
        groups.shared.request = None;
        if !groups.isolated.is_empty() || groups.shared.has_more_than_most() {
            clear_the_rest(groups);
        }
    }
}

#[inline(never)]
fn clear_the_rest(mut groups: Guard<'_, Groups>) {
    let _freed_outside_the_lock = std::mem::take(&mut *groups);
    drop(groups);
}
