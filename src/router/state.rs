//! What all clones of a router and its layers share, and how it changes while they run.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tracing::Metadata;

use super::consent::Consent;
use super::projects::{Ending, Layers, ProjectRegistry};
use super::route_table::RouteTable;
use super::routing::Routing;
use super::{exit, log_bridge};
use crate::client::profiles::Profiler;
use crate::config::{ConfigError, Plan, SessionMode};
use crate::context::{ContextStore, RouterScope, Scope};
use crate::protocol::TracePosition;
use crate::sys::diagnostics::{WarnOnce, say};
use crate::sys::fork::{Inherited, PerProcess};
use crate::sys::worker::Worker;
use crate::transport::Transport;

pub(crate) struct RouterState {
    /// Rises whenever what threads have worked out for their callsites may be wrong.
    generation: AtomicU64,
    routing: Inherited<Arc<Routing>>,
    pub(super) registry: Arc<ProjectRegistry>,
    /// Also makes reloads and switches take turns.
    consent: Inherited<Consent>,
    scope: Inherited<RouterScope>,
    has_scope: AtomicBool,
    outside_spans: PerProcess<OutsideSpans>,
    are_overrides_in_force: AtomicBool,
    pub(super) unknown_names: AtomicU64,
    unknown_name: WarnOnce,
    /// One for each layer that sends through this router.
    subscriber_filters: Inherited<Vec<Weak<SubscriberFilter>>>,
}

/// Tells whether a filter of the subscriber hides a record from a layer.
pub(crate) type SubscriberFilter = dyn Fn(&Metadata<'_>) -> bool + Send + Sync;

/// The context of what happens outside any span.
pub(crate) struct OutsideSpans {
    /// Only breadcrumbs are kept here. Each thread has a scope of its own.
    pub(crate) store: Arc<ContextStore>,
    pub(crate) position: TracePosition,
}

impl Default for OutsideSpans {
    fn default() -> Self {
        Self { store: Arc::default(), position: TracePosition::random() }
    }
}

impl RouterState {
    pub(super) fn start(
        plan: Plan,
        transport: Option<Arc<dyn Transport>>,
    ) -> Result<Arc<Self>, ConfigError> {
        let (registry, mut consent) =
            (Arc::new(ProjectRegistry::new(transport)), Consent::default());
        let routing = Arc::new(Routing::new(plan, &registry, &mut consent, None)?);
        consent.apply(|name| routing.is_enabled(name));
        let shared = Arc::new(Self {
            generation: AtomicU64::new(0),
            routing: Inherited::new(routing.clone()),
            registry,
            consent: Inherited::new(consent),
            scope: Inherited::default(),
            has_scope: AtomicBool::new(false),
            outside_spans: PerProcess::default(),

            are_overrides_in_force: AtomicBool::new(false),
            unknown_names: AtomicU64::new(0),
            unknown_name: WarnOnce::new(),
            subscriber_filters: Inherited::default(),
        });
        exit::register(&shared.registry);
        shared.activate(&routing);
        shared.watch_signals();
        Ok(shared)
    }

    pub(super) fn reload(&self, plan: Plan) -> Result<(), ConfigError> {
        let mut consent = self.consent.lock();
        // Held to the end: dropping it may drop users' hooks, which must not happen under a lock.
        let old = self.routing();
        let routing = Arc::new(Routing::new(plan, &self.registry, &mut consent, Some(&old))?);
        self.profiler().before_consent_changes();
        consent.apply(|name| routing.is_enabled(name));
        *self.routing.lock() = routing.clone();
        self.activate(&routing);
        drop(consent);
        self.follow_change();
        Ok(())
    }

    pub(super) fn set_consent(&self, change: impl FnOnce(&mut Consent)) {
        let mut consent = self.consent.lock();
        let routing = self.routing();
        change(&mut consent);
        self.profiler().before_consent_changes();
        consent.apply(|name| routing.is_enabled(name));
        drop(consent);
        routing.clients().for_each(|client| client.start_session());
        self.follow_change();
    }

    /// Starts what a configuration does by itself, once it has been accepted.
    fn activate(&self, routing: &Arc<Routing>) {
        static NO_RELEASE: WarnOnce = WarnOnce::new();
        if routing.settings.debug {
            say(format_args!("routes:\n{}", self.route_table(routing)));
        }
        self.registry.activate(&routing.settings, routing.clients().map(|client| &client.buffers));
        #[cfg(has_sampler)]
        self.profiler().configure(routing.clone(), crate::client::traces::launch::send);
        #[cfg(not(has_sampler))]
        self.profiler().configure(routing.clone());
        for client in routing.clients() {
            client.start_session();
            if client.settings.auto_session_tracking && client.settings.release.is_none() {
                NO_RELEASE.warn(format_args!(
                    "route `{}` tracks no sessions, as it has no release; set `release`",
                    client.name
                ));
            }
        }
    }

    fn invalidate_callsites(&self) {
        let mut generation = self.generation.fetch_add(1, Ordering::SeqCst);
        // A rebuild that another change overtook has just put its older answers back.
        while generation != self.generation() {
            generation = self.generation();
            tracing_core::callsite::rebuild_interest_cache();
        }
    }

    /// Does what a reload or a switch calls for. It starts threads and reads files, so under no lock.
    fn follow_change(&self) {
        self.invalidate_callsites();
        log_bridge::raise_level(self.routing().max_level());
        self.watch_signals();
    }

    fn watch_signals(&self) {
        static UNSUPPORTED: [WarnOnce; 2] = [WarnOnce::new(), WarnOnce::new()];
        let routing = self.routing();
        if routing.settings.flush_on_signal && !cfg!(unix) {
            UNSUPPORTED[0]
                .warn("`flush_on_signal` does nothing outside Unix; flush in your own handler");
        }
        if routing.settings.capture_crashes && !cfg!(has_crash_handler) {
            UNSUPPORTED[1]
                .warn("`capture_crashes` needs Linux on x86-64 or aarch64; turn it off here");
        }
        #[cfg(has_crash_handler)]
        self.registry.set_crash_plan(super::crashes::prepare(&routing, self.background()));
        exit::watch_signals();
    }

    /// Ends the process's sessions, and begins new ones if asked to.
    pub(super) fn end_sessions(&self, starts_anew: bool) {
        static NO_RELEASE: WarnOnce = WarnOnce::new();
        self.wait_for_panics();
        self.registry.end_sessions(Ending::Exit);
        for client in self.routing().clients().filter(|_| starts_anew) {
            if let Some(release) = client.release_in(SessionMode::Application) {
                client.buffers.sessions.start(&release, &client.switch);
            } else if client.settings.release.is_none() {
                NO_RELEASE.warn(format_args!(
                    "route `{}` starts no session, as it has no release; set `release`",
                    client.name
                ));
            }
        }
    }

    /// Where panics and crashes are given their routes.
    #[inline]
    pub(crate) fn background(&self) -> &Worker {
        &self.registry.background
    }

    /// Waits until the panics so far have their routes, for at most `shutdown_timeout`.
    pub(crate) fn wait_for_panics(&self) {
        if self.background().is_idle() {
            return;
        }
        let timeout = self.routing().settings.shutdown_timeout.min(Duration::from_secs(86_400));
        self.background().wait(Instant::now() + timeout);
    }

    pub(crate) fn set_layers(&self, layers: Arc<dyn Layers>) {
        self.registry.set_layers(Some(layers));
    }

    #[inline]
    pub(crate) fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    pub(crate) fn routing(&self) -> Arc<Routing> {
        self.routing.lock().clone()
    }

    #[inline]
    pub(crate) fn profiler(&self) -> &Profiler {
        &self.registry.profiler
    }

    /// Enables the callsites that a span's `sentry.route` can now claim.
    pub(crate) fn expect_overrides(&self) {
        // Threads that race here each rebuild, so that none goes on before it has happened.
        if !self.are_overrides_in_force.load(Ordering::Acquire) {
            self.routing().has_overrides.store(true, Ordering::SeqCst);
            self.invalidate_callsites();
            self.are_overrides_in_force.store(true, Ordering::Release);
        }
    }

    pub(crate) fn add_subscriber_filter(&self, hides: &Arc<SubscriberFilter>) {
        let mut filters = self.subscriber_filters.lock();
        filters.retain(|filter| filter.strong_count() > 0);
        filters.push(Arc::downgrade(hides));
    }

    /// Whether the subscriber of any of its layers hides this record.
    pub(super) fn is_hidden_by_subscriber(&self, metadata: &Metadata<'_>) -> bool {
        let filters = self.subscriber_filters.lock().clone();
        filters.iter().filter_map(Weak::upgrade).any(|hides| hides(metadata))
    }

    pub(crate) fn note_unknown_name(&self, name: &str) {
        self.unknown_names.fetch_add(1, Ordering::Relaxed);
        // It may be a DSN, whose key must not be printed.
        let is_plain = name.len() <= 64 && !name.contains(['@', '/']);
        self.unknown_name.warn(format_args!(
            "`sentry.route` names no route ({:?}) and is ignored; give it a route's name, or `off`",
            if is_plain { name } else { "…" }
        ));
    }

    #[inline]
    pub(crate) fn outside_spans(&self) -> &OutsideSpans {
        self.outside_spans.get()
    }

    #[inline]
    pub(crate) fn scope(&self) -> RouterScope {
        self.has_scope.load(Ordering::Acquire).then(|| self.scope.lock().clone())?
    }

    pub(super) fn edit_scope(&self, change: impl FnOnce(&mut Scope)) {
        change(Arc::make_mut(self.scope.lock().get_or_insert_default()));
        self.has_scope.store(true, Ordering::Release);
    }

    #[cfg(feature = "testing")]
    pub(crate) fn has_own_transport(&self) -> bool {
        self.registry.transport.is_some()
    }

    /// Sends what is left and ends the sessions, within `shutdown_timeout`.
    pub(super) fn shut_down(&self) {
        let ending = if std::thread::panicking() { Ending::Death } else { Ending::Exit };
        ProjectRegistry::shut_down(std::slice::from_ref(&self.registry), ending);
    }

    pub(super) fn route_table(&self, routing: &Routing) -> RouteTable {
        RouteTable::new(routing, self.unknown_names.load(Ordering::Relaxed))
    }
}

impl Drop for RouterState {
    fn drop(&mut self) {
        self.registry.close();
    }
}
