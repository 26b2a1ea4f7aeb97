//! What the `sentry-router` command needs to know about a configuration. It is not part of the API.

use std::path::{Path, PathBuf};

use super::document::{Entry, Node};
use super::section::Config;
use super::{env, file};
use crate::config::error::ConfigError;
use crate::config::hooks::Hooks;
use crate::config::options::{Destination, Options, RouteSettings, Value};
use crate::config::plan::{Plan, RoutePlan};
use crate::config::raw::{FALLBACK, RawConfig};
use crate::config::text;

/// A router acts on these as soon as it is built. The command must not count as a session of the
/// service, profile itself, or send what the service has spooled.
const OPTIONS_WITH_EFFECTS: [&str; 7] = [
    "auto_session_tracking",
    "capture_crashes",
    "flush_on_signal",
    "profile_launch",
    "profile_session_sample_rate",
    "profiles_sample_rate",
    "spool_dir",
];

/// A file and the variables, read and checked without building a router.
#[derive(Debug)]
pub struct Inspection {
    plan: Plan,
    config: Config,
    is_enabled: bool,
}

/// One route of an [`Inspection`].
#[derive(Clone, Copy, Debug)]
pub struct InspectedRoute<'a>(&'a RoutePlan);

impl Inspection {
    /// Reads this file in place of that in `SENTRY_CONFIG`, and then the variables.
    pub fn read(path: Option<&Path>) -> Result<Self, ConfigError> {
        let mut raw = path.map(file::read).transpose()?.unwrap_or_default();
        env::read(&mut raw)?;
        let config = without_effects(&raw);
        let is_enabled = raw.shared.apply_to(RouteSettings::default());
        let plan = Plan::new(raw, &Hooks::default())?;
        Ok(Self { plan, config, is_enabled: is_enabled?.enabled })
    }

    /// Gives the same configuration for a router that sends only what it is asked to.
    pub fn config(&self) -> Config {
        self.config.clone()
    }

    /// Tells whether the top-level `enabled` lets anything be sent.
    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    /// Lists the routes, with the fallback last.
    pub fn routes(&self) -> impl Iterator<Item = InspectedRoute<'_>> {
        self.plan.routes.iter().map(InspectedRoute)
    }

    /// Finds the route of a target, which may be the fallback.
    pub fn route_of(&self, target: &str) -> Option<InspectedRoute<'_>> {
        let found = self.plan.table.lookup(target, None).map(|found| found.route);
        found.or(self.plan.fallback).map(|index| InspectedRoute(&self.plan.routes[index]))
    }
}

impl<'a> InspectedRoute<'a> {
    /// Gives the route's name.
    pub fn name(self) -> &'a str {
        &self.0.name
    }

    /// Gives its entries in the table.
    pub fn targets(self) -> &'a [String] {
        &self.0.targets
    }

    /// Tells whether it is meant to send, but its DSN is empty.
    pub fn lacks_dsn(self) -> bool {
        self.0.destination == Destination::Dsns(Vec::new())
    }

    /// Describes where it sends, without keys.
    pub fn destination(self) -> String {
        match &self.0.destination {
            Destination::Inherit => "inherit".to_owned(),
            Destination::Dsns(_) if self.lacks_dsn() => "no DSN".to_owned(),
            Destination::Dsns(dsns) if self.0.enabled => {
                dsns.iter().map(ToString::to_string).collect::<Vec<_>>().join("|")
            }
            Destination::Dsns(_) | Destination::Off => "off".to_owned(),
        }
    }
}

/// Gives the path in `SENTRY_CONFIG`.
pub fn config_path() -> Option<PathBuf> {
    env::config_path()
}

/// Hides whatever may be a key or a password in one word.
pub fn hide_secrets(word: &str) -> String {
    text::hide_secrets(word)
}

/// Finds the candidate that `word` is most likely a typo of, unless none is near.
pub fn nearest<'a>(word: &str, candidates: Vec<&'a str>) -> Option<&'a str> {
    let (name, mistakes) = text::nearest(word, candidates)?;
    (mistakes <= word.len().div_ceil(3)).then_some(name)
}

fn without_effects(raw: &RawConfig) -> Config {
    let mut top_level = entries(&raw.shared);
    let mut routes = Vec::new();
    for (name, route) in &raw.routes {
        let table = if name == FALLBACK { &mut top_level } else { &mut routes };
        table.push(entry(name, Node::Table(entries(&route.options))));
    }
    top_level.push(entry("routes", Node::Table(routes)));
    Config(top_level)
}

fn entries(options: &Options) -> Vec<Entry> {
    // These values have been expanded once, and a `Config` expands its values again.
    let text = |text: &String| Node::Text(text.replace("${", "$${"));
    let node = |value: &Value| match value {
        Value::Text(value) => text(value),
        Value::Path(path) => text(&path.display().to_string()),
        Value::List(list) => Node::List(list.iter().map(text).collect()),
        Value::Pairs(pairs) => {
            Node::Table(pairs.iter().map(|(key, value)| entry(key, text(value))).collect())
        }
    };
    let kept = options.iter().filter(|(name, _)| !OPTIONS_WITH_EFFECTS.contains(name));
    kept.map(|(name, value)| entry(name, node(value))).collect()
}

fn entry(key: &str, value: Node) -> Entry {
    Entry { key: key.to_owned(), value, origin: None }
}
