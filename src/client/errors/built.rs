//! What an error brings that no field can say: the rest of an event that was built by hand.

use std::collections::BTreeMap;

use crate::client::hooks::run_hooks;
use crate::client::route::Client;
use crate::config::hooks::Hint;
use crate::context::{HttpRequest, IsolationGroup, heap};
use crate::protocol::{Breadcrumb, Event, TracePosition};

pub(crate) struct BuiltParts {
    pub(crate) event: Event,
    /// Whether it is the error's own, and so wins over what the spans and the request say.
    pub(crate) is_own: bool,
    pub(crate) environment: Option<String>,
    /// Where it lies in a trace, if no span of ours is around it.
    pub(crate) position: Option<TracePosition>,
    /// Each route decides how much of this it shows.
    pub(crate) request: Option<HttpRequest>,
}

impl BuiltParts {
    pub(crate) fn of(event: Event) -> Self {
        Self { event, is_own: true, environment: None, position: None, request: None }
    }

    /// The bytes that it holds, but for attachments.
    pub(crate) fn size(&self) -> usize {
        heap::of_event(&self.event) + self.request.as_ref().map_or(0, HttpRequest::size)
    }

    pub(crate) fn add_to(self, event: &mut Event, client: &Client, is_in_segment: bool) {
        let Self { event: mut built, is_own, environment, position, request } = self;
        let (from, to) = (built.common, &mut event.common);
        merge(&mut to.tags, from.tags, is_own);
        merge(&mut to.contexts, from.contexts, is_own);
        merge(&mut event.extra, built.extra, is_own);
        if let Some(request) = request {
            let is_shared = client.group == IsolationGroup::SHARED;
            merge(&mut to.request, request.describe(&client.scrubber, is_shared), is_own);
        }
        merge(&mut to.request, from.request, is_own);
        if !from.user.is_empty() && (is_own || to.user.is_empty()) {
            to.user = from.user;
        }
        to.release = from.release.or(to.release.take());
        to.dist = from.dist.or(to.dist.take());
        to.server_name = from.server_name.or(to.server_name.take());
        if let Some(environment) = environment {
            to.environment = environment;
        }
        if is_own || event.transaction.is_none() {
            event.transaction = built.transaction.or(event.transaction.take());
        }
        event.position = position.filter(|_| !is_in_segment).unwrap_or(event.position);
        event.flags.retain(|(name, _)| built.flags.iter().all(|(other, _)| other != name));
        event.flags.append(&mut built.flags);
        merge_breadcrumbs(&mut event.breadcrumbs, built.breadcrumbs, client);
    }
}

fn merge<T>(to: &mut BTreeMap<String, T>, mut from: BTreeMap<String, T>, from_wins: bool) {
    if !from_wins {
        std::mem::swap(to, &mut from);
    }
    to.append(&mut from);
}

fn merge_breadcrumbs(ours: &mut Vec<Breadcrumb>, theirs: Vec<Breadcrumb>, client: &Client) {
    // The official SDK's layer makes a breadcrumb of the same events as ours does.
    let is_repeat = |crumb: &Breadcrumb| {
        let is_same =
            |it: &Breadcrumb| it.category == crumb.category && it.message == crumb.message;
        crumb.kind == "log" && ours.iter().any(is_same)
    };
    let hint = Hint { route: &client.name, error: None, metadata: None };
    let screen = |crumb| {
        run_hooks(&client.hooks.before_breadcrumb, crumb, |hook, crumb| hook(crumb, &hint)).ok()
    };
    let mut theirs: Vec<_> =
        theirs.into_iter().filter(|it| !is_repeat(it)).filter_map(screen).collect();
    if !theirs.is_empty() {
        ours.append(&mut theirs);
        ours.sort_by_key(|crumb| crumb.timestamp);
        ours.drain(..ours.len().saturating_sub(client.settings.max_breadcrumbs));
    }
}
