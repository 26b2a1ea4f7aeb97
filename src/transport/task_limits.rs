//! Decides whether a task may start, given those that are running. This bounds the threads.
//!
//! A request holds its thread until the server answers, so the limits are laid out to keep stalled
//! requests from taking every thread. Each host may always make a request, and may fill at most
//! half of the limit on first requests. A project's first request has limits apart from its further
//! ones, so a stalled project takes only one place that its neighbours need.

/// A hook may be slow, so each project has an encoder of its own, up to this many at once.
const MAX_ENCODERS: usize = 12;

/// These are the most requests of a kind that run at once, to one host and in the whole process.
const FIRST_REQUESTS: (usize, usize) = (16, 32);
const FURTHER_REQUESTS: (usize, usize) = (12, 16);
/// A project that is getting no answers leaves some further requests to those that are.
const FURTHER_UNANSWERED_REQUESTS: (usize, usize) = (9, 12);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Encoder,
    Sender,
}

/// A task that wants to start. The project and its host are only compared with those of others.
pub(super) struct Candidate {
    pub(super) role: Role,
    pub(super) project: usize,
    pub(super) host: u64,
    pub(super) max_connections: usize,
    /// Whether the server has answered this project in the last moments.
    pub(super) is_answered: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct RunningTask {
    role: Role,
    project: usize,
    host: u64,
    /// No other running task of its project and role is marked so.
    is_first: bool,
}

/// Returns the task's entry among the running ones, if it may start.
pub(super) fn admit(task: &Candidate, running: &[RunningTask]) -> Option<RunningTask> {
    let &Candidate { role, project, host, max_connections, is_answered } = task;
    // Each count is of further tasks, and then of first ones.
    let [mut own, mut on_host, mut all] = [[0, 0]; 3];
    for other in running.iter().filter(|other| other.role == role) {
        let kind = usize::from(other.is_first);
        own[kind] += usize::from(other.project == project);
        on_host[kind] += usize::from(other.host == host);
        all[kind] += 1;
    }
    let is_first = own[1] == 0;
    let may_start = match role {
        Role::Encoder => is_first && all[1] < MAX_ENCODERS,
        Role::Sender => {
            // The limits give way to one project's `max_connections`.
            let at_least = if is_first { 0 } else { max_connections.saturating_sub(1) };
            let (host_limit, limit) = match (is_first, is_answered) {
                (true, _) => FIRST_REQUESTS,
                (false, true) => FURTHER_REQUESTS,
                (false, false) => FURTHER_UNANSWERED_REQUESTS,
            };
            let kind = usize::from(is_first);
            let has_room =
                on_host[kind] < host_limit.max(at_least) && all[kind] < limit.max(at_least);
            let always_allowed = if is_answered { max_connections } else { 1 };
            own[0] + own[1] < max_connections
                && (has_room || on_host[0] + on_host[1] < always_allowed)
        }
    };
    may_start.then_some(RunningTask { role, project, host, is_first })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Starts all that may start for these projects, and returns how many tasks that is.
    fn fill(
        running: &mut Vec<RunningTask>,
        host: u64,
        projects: usize,
        is_answered: bool,
    ) -> usize {
        let before = running.len();
        for project in (0..projects).map(|number| host as usize * 1000 + number) {
            let task =
                Candidate { role: Role::Sender, project, host, max_connections: 4, is_answered };
            while let Some(started) = admit(&task, running) {
                running.push(started);
            }
        }
        running.len() - before
    }

    #[test]
    fn however_many_hosts_are_stalled_another_can_send_and_then_use_all_its_connections() {
        let mut running = Vec::new();
        let stalled = [1, 2, 3].map(|host| fill(&mut running, host, 200, false));
        assert_eq!(stalled, [25, 19, 1]);
        assert_eq!(fill(&mut running, 2, 200, true), 4);

        assert_eq!(fill(&mut running, 4, 1, false), 1);
        assert_eq!(fill(&mut running, 4, 1, true), 3);
    }
}
