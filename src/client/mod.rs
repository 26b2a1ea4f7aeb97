//! One route's pipeline: sampling, hooks, scrubbing and batching, up to a job for the transport.

mod batches;
pub(crate) mod consent;
pub(crate) mod destination;
pub(crate) mod errors;
mod feedback;
mod held;
mod mirror;
pub(crate) mod monitor;
pub(crate) mod profiles;
pub(crate) mod records;
pub(crate) mod request;
mod sessions;
mod timer;
pub(crate) mod traces;

use std::sync::Arc;

use self::consent::ConsentSwitch;
use self::destination::Destination;
use self::errors::Throttle;
use crate::config::hooks::{Hint, Hooks};
use crate::config::{RoutePlan, Settings};
use crate::context::fields::{Fields, Key};
use crate::context::role::Roles;
use crate::context::scope::Scope;
use crate::context::store::{Realm, Store};
use crate::context::trail::Crumb;
use crate::protocol::breadcrumb::Breadcrumb;
use crate::protocol::common::Common;
use crate::protocol::ids::EventId;
use crate::protocol::outcome::{Category, Reason};
use crate::protocol::response::ResponseStatus;
use crate::protocol::value::{Map, Value};
use crate::protocol::{SDK_NAME, SDK_VERSION};
use crate::scrub::Scrubber;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::fork::PerProcess;
use crate::sys::host::host;
use crate::sys::thread::shielded;

/// A route that sends, as it was configured at one time. A reload makes new clients.
pub(crate) struct Client {
    pub(crate) name: String,
    pub(crate) settings: Arc<Settings>,
    pub(crate) hooks: Hooks,
    pub(crate) destination: Arc<Destination>,
    pub(crate) realm: Realm,
    pub(crate) scrubber: Arc<Scrubber>,
    /// Whether it scrubs what other routes would let through.
    has_own_secrets: bool,
    has_own_traces_sample_rate: bool,
    targets: Vec<String>,
    /// Shared with the route's earlier clients, so that it also stops spans opened before a reload.
    pub(crate) switch: Arc<ConsentSwitch>,
    throttle: PerProcess<Throttle>,
    bad_rate: WarnOnce,
}

/// What the router has said about the whole process.
pub(crate) type RouterScope = Option<Arc<Scope>>;

impl Client {
    pub(crate) fn new(
        plan: &RoutePlan,
        shared: &Settings,
        destination: Arc<Destination>,
        scrubber: Arc<Scrubber>,
        switch: Arc<ConsentSwitch>,
    ) -> Self {
        Self {
            name: plan.name.clone(),
            settings: plan.settings.clone(),
            hooks: plan.hooks.clone(),
            destination,
            realm: if plan.isolated { Realm::isolated(&plan.name) } else { Realm::SHARED },
            scrubber,
            has_own_secrets: plan.has_own_scrub_values
                || plan.settings.scrub_keys != shared.scrub_keys
                || plan.settings.extra_scrub_keys != shared.extra_scrub_keys,
            has_own_traces_sample_rate: plan.has_own_traces_sample_rate,
            targets: plan.targets.clone(),
            switch,
            throttle: PerProcess::default(),
            bad_rate: WarnOnce::new(),
        }
    }

    /// Whether the consent switch lets this route collect and send.
    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.switch.is_on()
    }

    /// Runs `before_breadcrumb`, then adds the breadcrumb to the request's trail.
    pub(crate) fn add_breadcrumb(
        &self,
        store: &Store,
        crumb: Breadcrumb,
        hint: &Hint<'_>,
        max_count: usize,
    ) {
        if max_count > 0
            && let Ok(mut crumb) =
                run_hooks(&self.hooks.before_breadcrumb, crumb, |hook, crumb| hook(crumb, hint))
        {
            // Another project may show it, and that one does not know this route's secrets.
            self.scrubber.text(&mut crumb.message);
            self.scrubber.map(&mut crumb.data);
            crumb.fit(self.settings.normalize_depth);
            Crumb::with_packed(&crumb, |crumb| store.add_crumb(self.realm, crumb, max_count));
        }
    }

    /// Applies the route's own rules to fields that other projects may come to show.
    #[inline]
    pub(crate) fn scrub_for_others(&self, fields: &mut Fields) {
        if self.has_own_secrets {
            for field in std::mem::take(fields).iter() {
                if Roles::SHOWN.has(field.role) {
                    let mut value = field.value();
                    self.scrubber.value(&mut value);
                    fields.push_value(&Key::new(field.role, field.name()), &value);
                } else {
                    fields.push_field(field);
                }
            }
        }
    }

    /// Applies the route's own rules to a tag, context or flag that other projects may show.
    pub(crate) fn scrub_value_for_others(&self, key: &str, value: &mut Value) {
        if self.has_own_secrets {
            self.scrubber.entry(key, value);
        }
    }

    /// Whether `failed_request_status_codes` names this status.
    pub(crate) fn counts_as_failure(&self, status: ResponseStatus) -> bool {
        let codes = &self.settings.failed_request_status_codes;
        codes.iter().any(|codes| codes.contains(&status.as_http()))
    }

    /// Counts an error that is not sent because it repeats another, or is no failure.
    pub(crate) fn count_suppressed(&self) {
        self.destination.count_dropped(Reason::EventProcessor, Category::Error, 1);
    }

    /// Asks a sampler. A rate that makes no sense drops the item, with one warning.
    fn ask_sampler(&self, name: &str, sampler: impl FnOnce() -> f64) -> Result<f64, Reason> {
        let rate = shielded(sampler).ok_or(Reason::CallbackError)?;
        if (0.0..=1.0).contains(&rate) {
            return Ok(rate);
        }
        self.bad_rate.warn(format_args!(
            "`{name}` of route `{}` returned {rate}, so the item was dropped; \
             return a rate from 0.0 to 1.0, or a boolean",
            self.name
        ));
        Err(Reason::SampleRate)
    }

    /// A fresh id that leads back to this route's project.
    fn new_event_id(&self) -> EventId {
        EventId::marked(self.destination.mark())
    }

    /// The route's settings, overlaid by the router's scope and then the request's.
    fn common(&self, id: EventId, router: &RouterScope, request: Option<&Scope>) -> Common {
        let settings = &self.settings;
        let http_request = request.and_then(|scope| scope.request.as_ref());
        let mut common = Common {
            id,
            release: settings.release.clone(),
            environment: settings.environment.clone(),
            dist: settings.dist.clone(),
            server_name: settings.server_name.clone(),
            tags: settings.tags.clone(),
            user: Default::default(),
            contexts: Map::new(),
            request: http_request.map_or_else(Map::new, |it| {
                it.describe(settings.send_default_pii, self.realm == Realm::SHARED)
            }),
        };
        let router = router.as_deref().filter(|_| self.realm == Realm::SHARED);
        router.into_iter().chain(request).for_each(|scope| overlay(&mut common, scope));
        common
    }

    /// What a log, metric or streamed span must say itself, having no event around it.
    fn add_attributes(&self, attributes: &mut Map, router: &RouterScope, request: Option<&Scope>) {
        let mut common = self.common(EventId::NIL, router, None);
        request.inspect(|scope| overlay(&mut common, scope));
        for (key, value) in common.tags {
            attributes.entry(key).or_insert(value.into());
        }
        common.user.add_to(attributes);
        let defaults = [
            ("sentry.release", common.release),
            ("sentry.environment", Some(common.environment)),
            ("sentry.sdk.name", Some(SDK_NAME.to_owned())),
            ("sentry.sdk.version", Some(SDK_VERSION.to_owned())),
            ("server.address", common.server_name),
        ];
        for (name, value) in defaults.into_iter().filter(|(_, value)| value.is_some()) {
            attributes.entry(name.to_owned()).or_insert(value.into());
        }
    }

    /// Scrubs attributes but for the user's, which are only ever set on purpose.
    fn scrub_attributes(&self, attributes: &mut Map) {
        let is_user =
            |name: &str| matches!(name, "user.id" | "user.email" | "user.name" | "user.ip_address");
        let others = attributes.iter_mut().filter(|(name, _)| !is_user(name));
        others.for_each(|(name, value)| self.scrubber.entry(name, value));
    }
}

fn overlay(common: &mut Common, scope: &Scope) {
    common.tags.extend(scope.tags.clone());
    common.contexts.extend(scope.contexts.clone());
    if !scope.user.is_empty() {
        common.user = scope.user.clone();
    }
}

/// Passes `item` through each hook. The error says why it did not come out.
fn run_hooks<H: ?Sized, T>(
    hooks: &[Arc<H>],
    item: T,
    call: impl Fn(&H, T) -> Option<T>,
) -> Result<T, Reason> {
    hooks.iter().try_fold(item, |item, hook| {
        shielded(|| call(hook, item)).ok_or(Reason::CallbackError)?.ok_or(Reason::BeforeSend)
    })
}

/// Adds the contexts that describe the machine, unless the user has set their own.
fn add_host_contexts(contexts: &mut Map) {
    let mut add = |name: &str, entries: &[(&str, Option<&str>)]| {
        let known = entries.iter().filter_map(|&(key, value)| Some((key, value?)));
        contexts.entry(name.to_owned()).or_insert_with(|| Value::from_iter(known));
    };
    add("os", &[("name", Some(&host().os)), ("version", host().os_version.as_deref())]);
    add(
        "runtime",
        &[("name", Some("rustc")), ("version", option_env!("TRACING_SENTRY_ROUTER_RUSTC"))],
    );
    add("device", &[("arch", Some(std::env::consts::ARCH))]);
}
