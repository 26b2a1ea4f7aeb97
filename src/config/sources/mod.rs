//! Reads the sources of a configuration and merges them.
//!
//! Each source gives a [`RawConfig`]. They are merged in a fixed order: code, serde sections, files
//! and then variables. A later source overrides an earlier one option by option and route by route.
//! This is the only code in `config` that reads files. It runs on the thread that builds or reloads
//! the router, and holds no lock.
//!
//! Start with [`Sources::plan`] below. `env.rs` reads the variables, and `routes_text.rs` the form
//! of `SENTRY_ROUTES`. `file.rs` and `section.rs` each parse into the tree of `document.rs`, which
//! gives the keys their meaning. `expand.rs` replaces `${VAR}` in their values.
//! `inspection.rs` reads a file and the variables for the `sentry-router` command.

mod document;
mod env;
mod expand;
#[cfg(feature = "config-file")]
mod file;
#[cfg(feature = "cli")]
pub(crate) mod inspection;
mod routes_text;
mod section;

use std::fmt;
use std::path::PathBuf;

#[cfg(feature = "config-file")]
use self::file::read as read_file;
pub use self::section::Config;
use super::error::ConfigError;
use super::hooks::Hooks;
use super::options::Options;
use super::plan::Plan;
use super::raw::{FALLBACK, RawConfig};
use super::route::Route;
use super::text::hide_secrets;

/// Holds what a builder has been told. Nothing is read or checked until [`Sources::plan`].
#[derive(Clone, Default)]
pub(crate) struct Sources {
    pub(crate) shared: Options,
    pub(crate) hooks: Hooks,
    /// The fallback has no name.
    pub(crate) routes: Vec<(Option<String>, Route)>,
    pub(crate) routes_text: String,
    pub(crate) sections: Vec<Config>,
    pub(crate) files: Vec<PathBuf>,
    pub(crate) reads_env: bool,
}

impl Sources {
    pub(crate) fn plan(&self) -> Result<Plan, ConfigError> {
        let mut raw = RawConfig::default();
        raw.shared = self.shared.clone();
        for (name, route) in &self.routes {
            raw.add(name.as_deref(), route.clone(), None)?;
        }
        routes_text::read(&self.routes_text, None, &mut raw)?;
        for section in &self.sections {
            raw.merge(section.read()?);
        }
        for path in &self.files {
            raw.merge(read_file(path)?);
        }
        if self.reads_env {
            if let Some(path) = env::config_path() {
                raw.merge(read_file(&path)?);
            }
            env::read(&mut raw)?;
        }
        Plan::new(raw, &self.hooks)
    }
}

impl fmt::Debug for Sources {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let routes: Vec<_> = (self.routes.iter())
            .map(|(name, route)| (hide_secrets(name.as_deref().unwrap_or(FALLBACK)), route))
            .collect();
        f.debug_struct("Sources")
            .field("shared", &self.shared)
            .field("hooks", &self.hooks)
            .field("routes", &routes)
            .field("sections", &self.sections)
            .field("files", &self.files)
            .field("reads_env", &self.reads_env)
            .finish_non_exhaustive()
    }
}

#[cfg(not(feature = "config-file"))]
fn read_file(_: &std::path::Path) -> Result<RawConfig, ConfigError> {
    let message =
        "this build cannot read a file; turn on the `config-file` feature, or unset the variable";
    Err(ConfigError::new(message).at(Some("SENTRY_CONFIG")))
}
