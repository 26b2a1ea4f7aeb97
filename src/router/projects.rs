//! Every project that a router has sent to, through all its reloads, and the flush across them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::client::buffers::Buffers;
use crate::client::destination::Destination;
use crate::client::profiles::Profiler;
use crate::config::dsn::Dsn;
use crate::config::{DeliverySettings, RouterSettings};
use crate::stacktrace::NamingDeadline;
use crate::sys::fork::Inherited;
#[cfg(has_crash_handler)]
use crate::sys::signals::crash::{Crash, Plan};
use crate::sys::worker::Worker;
use crate::transport::{FlushTicket, Project, ProjectStats, Transport};

/// Longer than any wait, and short enough to add to an `Instant`.
const FOREVER: Duration = Duration::from_secs(10 * 365 * 86_400);

pub(super) struct ProjectRegistry {
    pub(super) transport: Option<Arc<dyn Transport>>,
    pub(super) profiler: Profiler,
    /// Decides the routes that only a stack can tell, and runs the hooks of panics and crashes.
    pub(super) background: Worker,
    state: Inherited<Registered>,
}

/// What a router needs from its layers when the process ends.
pub(crate) trait Layers: Send + Sync {
    fn end_open_spans(&self, deadline: Instant);

    #[cfg(has_crash_handler)]
    fn capture_crash(&self, crash: &Crash);
}

/// Why a router shuts down.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ending {
    Exit,
    /// A panic has ended the process.
    Death,
}

#[derive(Default)]
struct Registered {
    /// In order of first use. Changed delivery options leave two for one DSN, for a while.
    projects: Vec<Arc<Project>>,
    viewers: Vec<(String, Arc<Project>)>,
    destinations: Vec<Arc<Buffers>>,
    /// The counts of projects that no configuration names any more.
    retired: Vec<ProjectStats>,
    settings: RouterSettings,
    layers: Option<Arc<dyn Layers>>,
    #[cfg(has_crash_handler)]
    crash_plan: Option<Plan>,
}

/// Makes the destinations of one configuration, keeping those that have not changed.
pub(super) struct Connector<'a> {
    registry: &'a ProjectRegistry,
    debug: bool,
    projects: HashMap<Dsn, Vec<Arc<Project>>>,
    viewer: Option<Arc<Project>>,
    /// By their first project, or 0.
    destinations: HashMap<usize, Vec<Arc<Buffers>>>,
}

fn first_of(projects: &[Arc<Project>]) -> usize {
    projects.first().map_or(0, |project| Arc::as_ptr(project).addr())
}

impl Connector<'_> {
    /// `None` if there is neither a DSN nor a viewer. `label` names the routes for the viewer.
    pub(super) fn connect(
        &mut self,
        dsns: &[Dsn],
        delivery: &DeliverySettings,
        label: String,
    ) -> Result<Option<Arc<Buffers>>, String> {
        let projects =
            dsns.iter().map(|dsn| self.project(dsn, delivery)).collect::<Result<Vec<_>, _>>()?;
        let spotlight = self.viewer.clone().map(|viewer| (viewer, label));
        if projects.is_empty() && spotlight.is_none() {
            return Ok(None);
        }
        let known = self.destinations.entry(first_of(&projects)).or_default();
        if let Some(same) =
            known.iter().find(|known| known.destination.is_made_of(&projects, spotlight.as_ref()))
        {
            return Ok(Some(same.clone()));
        }
        known.push(Arc::new(Buffers::new(Destination::new(projects, spotlight))));
        Ok(known.last().cloned())
    }

    fn project(&mut self, dsn: &Dsn, delivery: &DeliverySettings) -> Result<Arc<Project>, String> {
        let known = self.projects.entry(dsn.clone()).or_default();
        if let Some(same) = known.iter().find(|project| project.settings() == delivery) {
            return Ok(same.clone());
        }
        let project =
            Project::new(dsn.clone(), delivery, self.registry.transport.clone(), self.debug)?;
        known.push(project.clone());
        Ok(project)
    }
}

impl ProjectRegistry {
    pub(super) fn new(transport: Option<Arc<dyn Transport>>) -> Self {
        let background = Worker::new("sentry-stacks");
        Self { transport, profiler: Profiler::default(), background, state: Inherited::default() }
    }

    pub(super) fn connector(&self, settings: &RouterSettings) -> Result<Connector<'_>, String> {
        let state = self.state.lock();
        let viewer = settings.spotlight.as_ref().map(|url| {
            match state.viewers.iter().find(|(known, _)| known == url) {
                Some((_, viewer)) => Ok(viewer.clone()),
                None => Project::spotlight(url, settings.debug),
            }
        });
        let (projects, destinations) = Default::default();
        let mut connector = Connector {
            registry: self,
            debug: settings.debug,
            projects,
            viewer: viewer.transpose()?,
            destinations,
        };
        for (dsn, project) in
            state.projects.iter().filter_map(|project| Some((project.dsn()?, project)))
        {
            connector.projects.entry(dsn.clone()).or_default().push(project.clone());
        }
        for buffers in &state.destinations {
            let first = first_of(buffers.destination.projects());
            connector.destinations.entry(first).or_default().push(buffers.clone());
        }
        Ok(connector)
    }

    /// Takes on an accepted configuration's projects, and lets go of those that are done.
    pub(super) fn activate<'a>(
        &self,
        settings: &RouterSettings,
        used: impl Iterator<Item = &'a Arc<Buffers>>,
    ) {
        let mut state = self.state.lock();
        state.settings = settings.clone();
        state.retire_unused();
        let addresses =
            state.destinations.iter().map(|destination| Arc::as_ptr(destination).addr());
        let mut known: HashSet<usize> = addresses
            .chain(state.projects.iter().map(|project| Arc::as_ptr(project).addr()))
            .collect();
        for buffers in used {
            let destination = &buffers.destination;
            if known.insert(Arc::as_ptr(buffers).addr()) {
                state.destinations.push(buffers.clone());
            }
            for project in destination.projects() {
                project.set_debug(settings.debug);
                if known.insert(Arc::as_ptr(project).addr()) {
                    state.projects.push(project.clone());
                    project.start();
                }
            }
            if let Some((url, viewer)) = settings.spotlight.as_ref().zip(destination.viewer())
                && state.viewers.iter().all(|(known, _)| known != url)
            {
                state.viewers.push((url.clone(), viewer.clone()));
            }
        }
    }

    /// Begins a flush of each project. All are begun before any is waited for.
    fn begin(&self, is_shutdown: bool) -> Vec<(Arc<Project>, FlushTicket)> {
        let (destinations, projects) = {
            let state = self.state.lock();
            let viewers = state.viewers.iter().map(|(_, viewer)| viewer);
            (
                state.destinations.clone(),
                state.projects.iter().chain(viewers).cloned().collect::<Vec<_>>(),
            )
        };
        destinations.iter().for_each(|buffers| buffers.drain(is_shutdown));
        let begin = if is_shutdown { Project::begin_shutdown } else { Project::begin_flush };
        projects.into_iter().map(|project| (project.clone(), begin(&project))).collect()
    }

    pub(super) fn flush(&self, timeout: Duration) -> bool {
        let (now, timeout) = (Instant::now(), timeout.min(FOREVER));
        // Profiles may wait for debug information, and must leave time for the rest.
        let (deadline, has_profiles) = (now + timeout, self.profiler.flush(now + timeout / 2));
        // A hook that hangs on a panic must not keep all else from being sent.
        let has_panics = self.background.wait(now + timeout / 2) || {
            drop(self.begin(false));
            self.background.wait(deadline)
        };
        let finish = |(project, ticket): (Arc<Project>, _)| project.finish_flush(ticket, deadline);
        self.begin(false).into_iter().map(finish).filter(|&is_delivered| !is_delivered).count() == 0
            && has_profiles
            && has_panics
    }

    /// Routers share the wait: each has its own timeout, and they run at the same time.
    ///
    /// Names and profiles get the first half of the time at most, so that the rest is left for sending.
    pub(super) fn shut_down(routers: &[Arc<Self>], ending: Ending) {
        let now = Instant::now();
        let timeout_of = |registry: &Arc<Self>| registry.settings().shutdown_timeout.min(FOREVER);
        let Some(shortest) = routers.iter().map(timeout_of).min() else { return };
        let _names = NamingDeadline::new(now + shortest / 2);
        let begin = |registry: &Arc<Self>| {
            let timeout = timeout_of(registry);
            registry.profiler.finish_launch(None);
            registry.layers().inspect(|layers| layers.end_open_spans(now + timeout / 2));
            registry.profiler.flush(now + timeout / 2);
            registry.background.wait(now + timeout / 4 * 3);
            registry.end_sessions(ending);
            (now + timeout, registry.begin(true))
        };
        let mut begun: Vec<_> = routers.iter().map(begin).collect();
        begun.sort_by_key(|(deadline, _)| *deadline);
        for (deadline, tickets) in begun {
            tickets
                .into_iter()
                .for_each(|(project, ticket)| _ = project.finish_shutdown(ticket, deadline));
        }
    }

    pub(super) fn end_sessions(&self, ending: Ending) {
        let destinations = self.state.lock().destinations.clone();
        let sessions = || destinations.iter().map(|buffers| &buffers.sessions);
        let last_panic = sessions().filter_map(|sessions| sessions.last_panic()).max();
        sessions()
            .for_each(|sessions| sessions.end(last_panic.filter(|_| ending == Ending::Death)));
    }

    pub(super) fn set_layers(&self, layers: Option<Arc<dyn Layers>>) {
        self.state.lock().layers = layers;
    }

    fn layers(&self) -> Option<Arc<dyn Layers>> {
        self.state.lock().layers.clone()
    }

    #[cfg(has_crash_handler)]
    pub(super) fn capture_crash(&self, crash: &Crash) {
        self.layers().inspect(|layers| layers.capture_crash(crash));
    }

    #[cfg(has_crash_handler)]
    pub(super) fn set_crash_plan(&self, plan: Option<Plan>) {
        self.state.lock().crash_plan = plan;
    }

    #[cfg(has_crash_handler)]
    pub(super) fn crash_plan(&self) -> Option<Plan> {
        self.state.lock().crash_plan.clone()
    }

    /// Sends the last of a router that is gone, without waiting.
    pub(super) fn close(&self) {
        self.profiler.close();
        self.set_layers(None);
        let destinations = std::mem::take(&mut self.state.lock().destinations);
        let drain = move || destinations.iter().for_each(|buffers| buffers.drain(true));
        // The sessions must not end before they have heard of the last panic.
        if self.background.is_idle() { drain() } else { self.background.submit(0, drain) }
    }

    pub(super) fn settings(&self) -> RouterSettings {
        self.state.lock().settings.clone()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.background.is_idle()
            && self.state.lock().projects.iter().all(|project| project.is_idle())
    }

    pub(super) fn stats(&self) -> Vec<ProjectStats> {
        let state = self.state.lock();
        let mut all: Vec<ProjectStats> = Vec::new();
        let mut places = HashMap::new();
        for stats in state
            .projects
            .iter()
            .map(|project| project.stats())
            .chain(state.retired.iter().cloned())
        {
            match *places.entry(stats.project().to_owned()).or_insert(all.len()) {
                place if place == all.len() => all.push(stats),
                place => all[place].merge(&stats),
            }
        }
        for buffers in &state.destinations {
            let gathering = buffers.quantities();
            for dsn in buffers.destination.projects().iter().filter_map(|project| project.dsn()) {
                places.get(&dsn.to_string()).inspect(|&&place| all[place].add_queued(&gathering));
            }
        }
        all
    }
}

impl Registered {
    fn retire_unused(&mut self) {
        for unused in
            self.destinations.extract_if(.., |destination| Arc::strong_count(destination) == 1)
        {
            unused.drain(true);
        }
        let is_done =
            |project: &mut Arc<Project>| Arc::strong_count(project) == 1 && project.is_idle();
        for stats in self.projects.extract_if(.., is_done).map(|project| project.stats()) {
            match self.retired.iter_mut().find(|earlier| earlier.project() == stats.project()) {
                Some(earlier) => earlier.merge(&stats),
                None => self.retired.push(stats),
            }
        }
        self.viewers.retain(|(_, viewer)| Arc::strong_count(viewer) > 1);
    }
}
