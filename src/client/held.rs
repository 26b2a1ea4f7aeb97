//! Keeps finished transactions until their request ends, as middleware may yet report it failed.
//!
//! A transaction leaves when its request releases it, when it has waited too long, when the project
//! holds too much, or on a flush. It leaves under the lock, so a flush cannot miss it.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::destination::Destination;
use super::timer;
use super::traces::FinishedSegment;
use crate::protocol::outcome::Quantities;
use crate::sys::lock;

const MAX_WAIT: Duration = Duration::from_secs(10);
const MAX_BYTES: usize = 4 * 1024 * 1024;

#[derive(Default)]
pub(super) struct HeldSegments(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    /// In order of arrival, each with its deadline and its size.
    segments: BTreeMap<u64, (FinishedSegment, Instant, usize)>,
    next_number: u64,
    bytes: usize,
    is_timer_set: bool,
}

impl HeldSegments {
    /// Returns the number under which the request releases it.
    pub(super) fn hold(destination: &Arc<Destination>, segment: FinishedSegment) -> u64 {
        let (deadline, size) = (Instant::now() + MAX_WAIT, segment.size());
        let mut waiting = lock(&destination.held.get().0);
        let number = waiting.next_number;
        waiting.next_number += 1;
        waiting.bytes += size;
        waiting.segments.insert(number, (segment, deadline, size));
        waiting.send_oldest_while(|waiting, _| waiting.bytes > MAX_BYTES);
        waiting.set_timer(destination);
        number
    }

    pub(super) fn release(&self, number: u64) {
        lock(&self.0).send(number);
    }

    pub(super) fn drain(&self) {
        lock(&self.0).send_oldest_while(|_, _| true);
    }

    pub(super) fn quantities(&self) -> Quantities {
        lock(&self.0).segments.values().flat_map(|(segment, ..)| segment.quantities()).collect()
    }
}

impl Waiting {
    fn send(&mut self, number: u64) {
        if let Some((segment, _, size)) = self.segments.remove(&number) {
            self.bytes -= size;
            segment.send();
        }
    }

    fn send_oldest_while(&mut self, goes: impl Fn(&Self, Instant) -> bool) {
        while let Some((&number, &(_, deadline, _))) = self.segments.first_key_value()
            && goes(self, deadline)
        {
            self.send(number);
        }
    }

    fn set_timer(&mut self, destination: &Arc<Destination>) {
        let Some((_, &(_, deadline, _))) = self.segments.first_key_value() else { return };
        if !std::mem::replace(&mut self.is_timer_set, true) {
            let destination = destination.clone();
            timer::schedule(deadline, move || {
                let (mut waiting, now) = (lock(&destination.held.get().0), Instant::now());
                waiting.send_oldest_while(|_, deadline| deadline <= now);
                waiting.is_timer_set = false;
                waiting.set_timer(&destination);
            });
        }
    }
}
