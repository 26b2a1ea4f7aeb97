//! What the user has allowed, and the switches that follow from it.

use std::collections::HashMap;
use std::sync::Arc;

use crate::client::consent::ConsentSwitch;

#[derive(Default)]
pub(super) struct Consent {
    pub(super) is_withheld: bool,
    /// What `set_route_enabled` said.
    pub(super) by_route: HashMap<String, bool>,
    /// The outcome for each route, which its clients read.
    switches: HashMap<String, Arc<ConsentSwitch>>,
}

impl Consent {
    pub(super) fn switch(&mut self, route: &str) -> Arc<ConsentSwitch> {
        self.switches.entry(route.to_owned()).or_default().clone()
    }

    /// `is_enabled` gives a route's `enabled` option.
    pub(super) fn apply(&mut self, is_enabled: impl Fn(&str) -> bool) {
        self.switches.retain(|_, switch| Arc::strong_count(switch) > 1);
        for (name, switch) in &self.switches {
            let is_on = !self.is_withheld
                && self.by_route.get(name).copied().unwrap_or_else(|| is_enabled(name));
            switch.set(is_on);
        }
    }
}
