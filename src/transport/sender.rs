//! The threads that send a project's parcels, spooled files and client reports.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Project;
use super::backoff::Turn;
use super::encoder::is_harmless;
use super::endpoint::Outcome;
use super::http::Connections;
use super::job::Priority;
use super::parcel::{Packer, Parcel, Part, total};
use super::queue::{LONGEST_WAIT, Ready};
use super::state::{LINGER, Locked, State, wait};
use crate::protocol::outcome::{Quantities, Reason};

const REPORT_INTERVAL: Duration = Duration::from_secs(30);

enum Task {
    Send(Ready),
    Replay,
    /// Holds the number of the flushes' request that it answers.
    Report(u64),
}

/// One try at a parcel.
struct Attempt {
    /// `None` if a rate limit held all of it back.
    outcome: Option<Outcome>,
    offered: Quantities,
    withheld: Quantities,
}

impl Attempt {
    fn may_retry(&self) -> bool {
        self.outcome.as_ref().is_some_and(Outcome::may_retry)
    }
}

impl Project {
    pub(super) fn run_sender(&self) {
        let mut packer = None;
        let mut state = self.lock();
        let connections = state.connections.upgrade().unwrap_or_default();
        state.connections = Arc::downgrade(&connections);
        let mut idle_since = None;
        loop {
            let now = Instant::now();
            let (task, turn) = match self.next_task(&mut state, now) {
                Ok(next) => next,
                Err(pause) => {
                    let linger = LINGER.saturating_sub(now - *idle_since.get_or_insert(now));
                    // One thread is enough to sit out a pause.
                    let must_stay = state.senders == 1 && state.has_something_to_send();
                    if linger.is_zero() && !must_stay {
                        break;
                    }
                    let timeout = if must_stay { pause } else { pause.min(linger) };
                    state.idle_senders += 1;
                    state = wait(&self.shared().wake_sender, state, timeout);
                    state.idle_senders -= 1;
                    continue;
                }
            };
            idle_since = None;
            let has_overflowed = state.has_overflowed;
            self.call_sender(state);
            self.warn_if_overflowed(has_overflowed);
            state = match task {
                Task::Send(ready) => self.send(ready, turn, &connections),
                Task::Replay => self.replay(turn, &mut packer, &connections),
                Task::Report(request) => self.report(request, turn, &mut packer, &connections),
            };
            state.backoff.end_turn(turn);
            self.review_flushes(&mut state);
        }
        state.senders -= 1;
        state.queue.shrink();
        // Whoever sleeps on must take over any pause that this thread was timing.
        self.call_sender(state);
    }

    /// The next thing to send, or how long to wait before asking again.
    fn next_task(&self, state: &mut State, now: Instant) -> Result<(Task, Turn), Duration> {
        let last_report = *state.last_report.get_or_insert(now);
        if now - last_report >= REPORT_INTERVAL && !state.backoff.is_failing() {
            state.last_report = Some(now);
            state.flushes.request_report();
            state.has_backlog |= self.spool.is_some();
            self.review_flushes(state);
        }
        if !state.has_something_to_send() {
            return Err(LINGER);
        }
        let turn = state.backoff.take_turn(now, state.flushes.latest_start())?;
        // A report may not take every turn from the data while requests fail.
        let data_first = turn != Turn::Ordinary && state.queue.ready().next().is_some();
        let task = if state.is_report_wanted() && !data_first {
            state.is_reporting = true;
            Task::Report(state.flushes.last_request())
        } else if let Some(ready) = state.queue.pop_ready() {
            state.in_flight.push(ready.parcel.clone());
            Task::Send(ready)
        } else {
            state.has_backlog = false;
            state.replays += 1;
            Task::Replay
        };
        Ok((task, turn))
    }

    fn attempt(&self, parcel: &Parcel, connections: &Connections) -> Attempt {
        let is_blocked = |part: &&Part| self.shared().limits.blocks_item(&part.quantities);
        let (main, others) = parcel.parts.split_at(1);
        if main.iter().any(|part| is_blocked(&part)) {
            return Attempt { outcome: None, offered: Vec::new(), withheld: parcel.quantities() };
        }
        let (withheld, others): (Vec<_>, Vec<_>) = others.iter().partition(is_blocked);
        let offered: Vec<_> = main.iter().chain(others).collect();
        let outcome = self.post(&offered, connections);
        // Envelopes take turns, so in a long queue none may run out of retries for an hour.
        if let Outcome::Failed { error, may_retry: true, .. } = &outcome
            && self.lock().backoff.has_outlasted(self.settings().max_retries)
        {
            let fate = match self.spool {
                Some(_) => "is kept in the spool while that has room",
                None => "is dropped if this lasts",
            };
            self.warn(
                &self.warnings.unreachable,
                format_args!("data is waiting, and {fate}: {error}"),
            );
        }
        Attempt { outcome: Some(outcome), offered: total(offered), withheld: total(withheld) }
    }

    /// Takes the lock, and notes whether the server could be reached.
    fn lock_after(&self, outcome: Option<&Outcome>, turn: Turn) -> Locked<'_> {
        let mut state = self.lock();
        match outcome {
            Some(outcome) if outcome.may_retry() => state.backoff.fail(turn, Instant::now()),
            Some(_) => state.backoff.succeed(),
            None => {}
        }
        state
    }

    /// Counts a parcel's last attempt, and says whether a flush can still succeed.
    fn conclude(&self, attempt: &Attempt, turn: Turn) -> (Locked<'_>, bool) {
        self.debug_drop(Reason::RateLimitBackoff, &attempt.withheld);
        if let Some(Outcome::Failed { error, reason, .. }) = &attempt.outcome {
            self.debug_drop(*reason, &attempt.offered);
            self.warn_of(error, *reason);
        }
        let state = self.lock_after(attempt.outcome.as_ref(), turn);
        self.shared().ledger.discard(Reason::RateLimitBackoff, &attempt.withheld);
        let Some(outcome) = &attempt.outcome else {
            return (state, is_harmless(Reason::RateLimitBackoff, Priority::of(&attempt.withheld)));
        };
        self.count_outcome(outcome, &attempt.offered);
        let went_well = match outcome {
            Outcome::Accepted => true,
            Outcome::Limited(_) => {
                is_harmless(Reason::RateLimitBackoff, Priority::of(&attempt.offered))
            }
            Outcome::Failed { .. } => false,
        };
        (state, went_well)
    }

    fn send(&self, mut ready: Ready, turn: Turn, connections: &Connections) -> Locked<'_> {
        let attempt = self.attempt(&ready.parcel, connections);
        let max_retries = self.settings().max_retries;
        let is_free = turn == Turn::Hurried && max_retries > 0;
        if attempt.may_retry() && (is_free || ready.retries < max_retries) {
            ready.retries += u32::from(!is_free);
            let mut state = self.lock_after(attempt.outcome.as_ref(), turn);
            state.land(&ready.parcel);
            // To the back, so that an envelope that always fails holds up no other.
            state.queue.put_back(ready);
            return self.give_up_waiting(state);
        }
        let (mut state, went_well) = if attempt.may_retry() && self.leave_in_spool(&ready.parcel) {
            let mut state = self.lock_after(attempt.outcome.as_ref(), turn);
            state.has_backlog = true;
            (self.give_up_waiting(state), true)
        } else {
            self.spool.iter().for_each(|spool| spool.remove(&ready.parcel));
            self.conclude(&attempt, turn)
        };
        state.land(&ready.parcel);
        state.settle(&ready.slot, went_well);
        state
    }

    /// After a failure, lets go of parcels that have waited too long. For a shutdown during an
    /// outage that is all of them, if the spool takes them.
    fn give_up_waiting<'a>(&'a self, mut state: Locked<'a>) -> Locked<'a> {
        let is_leaving =
            self.spool.is_some() && state.flushes.is_shutting_down() && state.backoff.is_outage();
        let patience = if is_leaving { Duration::ZERO } else { LONGEST_WAIT };
        let Some(cutoff) = Instant::now().checked_sub(patience) else { return state };
        while let Some(old) = state.queue.pop_older_than(cutoff) {
            drop(state);
            let is_spooled = self.leave_in_spool(&old.parcel);
            state = self.lock();
            if is_spooled {
                state.has_backlog = true;
            } else if is_leaving {
                state.queue.put_back(old);
                break;
            } else {
                self.shared().ledger.discard(Reason::NetworkError, &old.slot.quantities);
            }
            state.settle(&old.slot, is_spooled);
        }
        state
    }

    /// Sends one file of the spool. It stays there until the server answers, or it is too old, or
    /// it keeps failing while other requests succeed.
    fn replay(
        &self,
        turn: Turn,
        packer: &mut Option<Packer>,
        connections: &Connections,
    ) -> Locked<'_> {
        let ledger = &self.shared().ledger;
        let mut state = if let Some(spool) = &self.spool
            && let Some((parcel, lock)) = spool.take_next(turn != Turn::Ordinary, packer, ledger)
        {
            let mut state = self.lock();
            state.has_backlog = true;
            self.call_sender(state);
            self.debug("sending an envelope from the spool");
            let attempt = self.attempt(&parcel, connections);
            // An ordinary turn follows a success, so this failure may be the file's own fault.
            if attempt.may_retry() && (turn != Turn::Ordinary || spool.forgives(&parcel)) {
                drop(lock);
                spool.release(&parcel, ledger);
                let mut state = self.lock_after(attempt.outcome.as_ref(), turn);
                state.has_backlog = true;
                state
            } else {
                spool.remove(&parcel);
                drop(lock);
                let (mut state, went_well) = self.conclude(&attempt, turn);
                if !went_well {
                    state.flushes.lose_from_spool();
                }
                state
            }
        } else {
            self.lock()
        };
        state.replays -= 1;
        if state.is_spool_drained() {
            state.flushes.renew_reports();
        }
        state
    }

    pub(super) fn can_report(&self) -> bool {
        let shared = self.shared();
        self.settings().send_client_reports
            && !shared.limits.blocks_reports()
            && shared.ledger.has_unreported()
    }

    /// Counts that do not get through stay in the ledger, for the next report.
    fn report(
        &self,
        request: u64,
        turn: Turn,
        packer: &mut Option<Packer>,
        connections: &Connections,
    ) -> Locked<'_> {
        let ledger = &self.shared().ledger;
        let report = ledger.report();
        let parcel = report.envelope().and_then(|it| packer.get_or_insert_default().pack(it));
        let outcome = parcel.and_then(|parcel| self.attempt(&parcel, connections).outcome);
        if let Some(Outcome::Accepted) = outcome {
            ledger.mark_reported(&report);
        }
        let mut state = self.lock_after(outcome.as_ref(), turn);
        state.is_reporting = false;
        state.last_report = Some(Instant::now());
        if !outcome.is_some_and(|outcome| outcome.may_retry()) || state.backoff.is_outage() {
            state.flushes.answer_report(request);
        }
        state
    }
}
