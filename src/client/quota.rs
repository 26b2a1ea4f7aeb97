//! Cost control: so many events per period, for a project or for each issue.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Instant;

use crate::config::Quota;
use crate::sys::lock;

const MAX_ISSUES: usize = 1024;

/// Counts events in a period that starts with the first of them.
#[derive(Default)]
pub(crate) struct Window {
    start: Option<Instant>,
    used: u32,
}

impl Window {
    pub(crate) fn admit(&mut self, quota: &Quota) -> bool {
        if self.start.is_none_or(|start| start.elapsed() >= quota.period) {
            *self = Self { start: Some(Instant::now()), used: 0 };
        }
        let has_room = self.used < quota.count;
        self.used += u32::from(has_room);
        has_room
    }
}

/// A window for each issue, and how many events it has held back.
#[derive(Default)]
pub(crate) struct Throttle(Mutex<HashMap<u64, (Window, u64)>>);

impl Throttle {
    /// `None` holds the event back. Otherwise gives how many were held back since the last one.
    pub(crate) fn admit(&self, issue: u64, quota: &Quota) -> Option<u64> {
        let mut issues = lock(&self.0);
        if issues.len() >= MAX_ISSUES && !issues.contains_key(&issue) {
            // Forgets the quieter half: the noisy issues are the ones that must stay throttled.
            let mut by_noise: Vec<_> =
                issues.iter().map(|(key, (window, held))| (*held, window.used, *key)).collect();
            by_noise.sort_unstable();
            by_noise[..MAX_ISSUES / 2].iter().for_each(|(.., key)| _ = issues.remove(key));
        }
        let (window, held_back) = issues.entry(issue).or_default();
        if window.admit(quota) {
            return Some(std::mem::take(held_back));
        }
        *held_back += 1;
        None
    }
}
