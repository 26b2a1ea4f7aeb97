//! A route that sends, with its options resolved. Each signal's pipeline borrows it.

use std::sync::Arc;

use super::buffers::Buffers;
use super::consent::ConsentSwitch;
use super::destination::Destination;
use super::hooks::run_hooks;
use super::quota::Throttle;
use crate::config::hooks::{Hint, Hooks};
use crate::config::options::SessionMode;
use crate::config::options::list::Settings;
use crate::config::{RoutePlan, TraceLifecycle, covers};
use crate::context::{ContextStore, Fields, IsolationGroup, Key, PackedBreadcrumb, Roles};
use crate::protocol::limits::{MAX_MESSAGE, cut, fit_map};
use crate::protocol::{
    Breadcrumb, Category, EventId, Frame, Item, Reason, Release, ResponseStatus, Session, Value,
};
use crate::scrub::Scrubber;
use crate::stacktrace;
use crate::sys::diagnostics::WarnOnce;
use crate::sys::fork::PerProcess;
use crate::sys::thread::shielded;

/// A route that sends, as it was configured at one time. A reload makes new clients.
pub(crate) struct Client {
    pub(crate) name: String,
    pub(crate) settings: Arc<Settings>,
    pub(crate) hooks: Hooks,
    pub(crate) destination: Arc<Destination>,
    pub(crate) buffers: Arc<Buffers>,
    pub(crate) group: IsolationGroup,
    pub(crate) scrubber: Arc<Scrubber>,
    /// Whether it scrubs what other routes would let through.
    has_own_secrets: bool,
    pub(crate) has_own_traces_sample_rate: bool,
    pub(crate) targets: Vec<String>,
    /// Shared with the route's earlier clients, so that it also stops spans opened before a reload.
    pub(crate) switch: Arc<ConsentSwitch>,
    pub(crate) throttle: PerProcess<Throttle>,
    bad_rate: WarnOnce,
}

impl Client {
    pub(crate) fn new(
        plan: &RoutePlan,
        shared: &Settings,
        buffers: Arc<Buffers>,
        scrubber: Arc<Scrubber>,
        switch: Arc<ConsentSwitch>,
    ) -> Self {
        stacktrace::prepare();
        Self {
            name: plan.name.clone(),
            settings: plan.settings.clone(),
            hooks: plan.hooks.clone(),
            destination: buffers.destination.clone(),
            buffers,
            group: if plan.isolated {
                IsolationGroup::isolated(&plan.name)
            } else {
                IsolationGroup::SHARED
            },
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

    /// Runs `before_breadcrumb`, then adds the breadcrumb to the request.
    pub(crate) fn add_breadcrumb(
        &self,
        store: &ContextStore,
        crumb: Breadcrumb,
        hint: &Hint<'_>,
        max_count: usize,
    ) {
        if max_count > 0
            && let Ok(mut crumb) =
                run_hooks(&self.hooks.before_breadcrumb, crumb, |hook, crumb| hook(crumb, hint))
        {
            // Another project may show it, and that one does not know this route's secrets.
            // Scrubbing takes time on this thread, so most of what will be cut goes first.
            cut(&mut crumb.message, 2 * MAX_MESSAGE);
            fit_map(&mut crumb.data, usize::MAX, 2 * MAX_MESSAGE);
            self.scrubber.text(&mut crumb.message);
            self.scrubber.map(&mut crumb.data);
            crumb.fit(self.settings.normalize_depth);
            PackedBreadcrumb::with_packed(&crumb, |crumb| {
                store.add_breadcrumb(self.group, crumb, max_count)
            });
        }
    }

    /// Applies the route's own rules to fields that other projects may come to show.
    #[inline]
    pub(crate) fn scrub_for_others(&self, fields: &mut Fields) {
        if self.has_own_secrets {
            self.scrub_fields(fields);
        }
    }

    #[cold]
    fn scrub_fields(&self, fields: &mut Fields) {
        for field in std::mem::take(fields).iter() {
            if Roles::SHOWN.has(field.role) {
                let mut value = field.value();
                let is_data = Roles::SCRUBBED.has(field.role);
                self.scrubber.entry(if is_data { field.name() } else { "" }, &mut value);
                fields.push_value(&Key::new(field.role, field.name()), &value);
            } else {
                fields.push_field(field);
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
    pub(crate) fn ask_sampler(
        &self,
        name: &str,
        sampler: impl FnOnce() -> f64,
    ) -> Result<f64, Reason> {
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
    pub(crate) fn new_event_id(&self) -> EventId {
        EventId::marked(self.destination.mark())
    }

    pub(crate) fn org_id(&self) -> Option<&str> {
        let from_dsn =
            || self.destination.projects().iter().find_map(|project| project.dsn()?.org_id());
        self.settings.org_id.as_deref().or_else(from_dsn)
    }

    #[inline]
    pub(crate) fn is_tracing(&self) -> bool {
        self.traces_sample_rate().is_some() || self.hooks.traces_sampler.is_some()
    }

    /// Keeping traces turns tracing on, as it would otherwise do nothing.
    #[inline]
    pub(crate) fn traces_sample_rate(&self) -> Option<f64> {
        self.settings.traces_sample_rate.or(self.keeps_traces().then_some(0.0))
    }

    #[inline]
    pub(crate) fn keeps_traces(&self) -> bool {
        self.settings.keep_failed_traces || self.settings.keep_slow_traces.is_some()
    }

    #[inline]
    pub(crate) fn streams(&self) -> bool {
        self.settings.trace_lifecycle == TraceLifecycle::Stream
    }

    /// Whether a frame is this project's own code; `None` if there is nothing to tell by.
    pub(crate) fn is_in_app(&self, frame: &Frame) -> Option<bool> {
        let module = frame.module.as_deref()?;
        let name = frame.function.as_deref().unwrap_or_default();
        let longest = |entries: &[String]| {
            entries
                .iter()
                .filter(|entry| covers(entry, module) || covers(entry, name))
                .map(String::len)
                .max()
        };
        let (included, excluded) =
            (longest(&self.settings.in_app_include), longest(&self.settings.in_app_exclude));
        if included.or(excluded).is_some() {
            Some(included > excluded)
        } else if self.targets.iter().any(|target| target != "*") {
            Some(longest(&self.targets).is_some())
        } else {
            // The fallback has no targets, so its own code is whatever was not downloaded.
            stacktrace::is_own_code(frame)
        }
    }

    /// Whether its errors may count towards a session.
    #[inline]
    pub(crate) fn counts_sessions(&self) -> bool {
        self.settings.auto_session_tracking || self.buffers.sessions.has_started_by_hand()
    }

    /// The release to count sessions of this mode under, if the route counts them by itself.
    #[inline]
    pub(crate) fn session_release(&self, mode: SessionMode) -> Option<Release> {
        self.settings.auto_session_tracking.then(|| self.release_in(mode))?
    }

    /// The route's release, if it is switched on and its sessions are of this mode.
    pub(crate) fn release_in(&self, mode: SessionMode) -> Option<Release> {
        let settings = &self.settings;
        let name =
            settings.release.as_ref().filter(|_| settings.session_mode == mode && self.is_on())?;
        Some(Release { name: name.clone(), environment: settings.environment.clone() })
    }

    /// Changes the process's session, if the route has one. Returns the update, if one is due.
    pub(crate) fn update_session(&self, change: impl FnOnce(&mut Session) -> bool) -> Option<Item> {
        let release =
            self.counts_sessions().then(|| self.release_in(SessionMode::Application))??;
        let begin = self.settings.auto_session_tracking.then_some(&self.switch);
        self.buffers.sessions.update(&release, begin, change)
    }

    /// Begins the process's session in this project, unless it has one for this release.
    pub(crate) fn start_session(&self) {
        if let Some(update) = self.update_session(|session| session.updates_sent == 0) {
            self.destination.submit_envelope(update);
        }
    }
}
