//! Tells the application's own code from its dependencies'.

use std::sync::Arc;

use once_cell::race::OnceBox;

use super::paths::{is_downloaded, module_of_file};
use crate::protocol::Frame;

/// Crates that are no one's application, for builds that have names but no paths.
const RUNTIME_CRATES: &str = "std core alloc test tokio futures futures_util futures_core hyper \
    hyper_util axum tower tower_http tracing rayon rayon_core";

/// Whether a frame is the application's own; `None` if neither its file nor its crate says.
pub(crate) fn is_own_code(frame: &Frame) -> Option<bool> {
    let crate_name = frame.crate_name();
    if RUNTIME_CRATES.split_whitespace().any(|name| Some(name) == crate_name) {
        return Some(false);
    }
    match &frame.path {
        Some(path) => Some(!is_downloaded(path)),
        None => (crate_name? == executable_crate()).then_some(true),
    }
}

/// Whether a frame is known not to be the application's own code.
pub(crate) fn is_dependency(frame: &Frame) -> bool {
    is_own_code(frame) == Some(false)
}

/// The crates that a stack shows to be the application's own: that of `main`, and those with a
/// file that was not downloaded. They answer for the frames that have no file.
pub(crate) struct OwnCrates(Vec<String>);

impl OwnCrates {
    pub(crate) fn of(frames: &[Arc<Frame>]) -> Self {
        let own = frames.iter().filter_map(|frame| {
            // The frame that stands for a panic's place has only a file.
            let module =
                frame.module.clone().or_else(|| Some(module_of_file(frame.path.as_ref()?)))?;
            let crate_name = module.split("::").next()?;
            let in_crate = frame.function.as_deref().and_then(|it| it.strip_prefix(crate_name));
            // An async `main` runs as a closure, and may be all that is left of it.
            let is_main = in_crate.is_some_and(|it| it == "::main" || it.starts_with("::main::{"));
            is_own_code(frame).unwrap_or(is_main).then(|| crate_name.to_owned())
        });
        let mut names: Vec<_> = own.collect();
        names.sort_unstable();
        names.dedup();
        Self(names)
    }

    /// `None` for any other crate, which may still be the application's.
    pub(crate) fn claim(&self, frame: &Frame) -> Option<bool> {
        self.0.iter().any(|name| Some(name.as_str()) == frame.crate_name()).then_some(true)
    }
}

/// The crate that the executable is named after.
fn executable_crate() -> &'static str {
    static NAME: OnceBox<String> = OnceBox::new();
    NAME.get_or_init(|| {
        let path = std::env::current_exe().unwrap_or_default();
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        // Cargo puts a hash after the name of a test or benchmark.
        let is_hash = |it: &str| it.len() == 16 && it.bytes().all(|byte| byte.is_ascii_hexdigit());
        let name = stem.rsplit_once('-').filter(|(_, end)| is_hash(end)).map_or(&*stem, |it| it.0);
        Box::new(name.replace('-', "_"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stacktrace::names::frame;

    #[test]
    fn a_frame_without_a_file_is_own_code_only_if_something_says_so() {
        let named = |function: &str| Arc::new(frame(Some(function.into()), None, None));
        let place = |file: &str| Arc::new(frame(None, Some(file.into()), Some(1)));
        let own = OwnCrates::of(&[
            named("shop::main::{{closure}}"),
            named("diesel::cli::main"),
            place("crates/ledger/src/post.rs"),
            place("/c/registry/src/index/regex-1.0.0/src/lib.rs"),
        ]);
        for (function, expected) in [
            ("shop::cart::add", Some(true)),
            ("ledger::post::write", Some(true)),
            // The test's executable is named after this crate.
            ("tracing_sentry_router::init", Some(true)),
            ("tokio::task::spawn", Some(false)),
            ("diesel::query::run", None),
            ("regex::compile", None),
        ] {
            let frame = named(function);
            assert_eq!(is_own_code(&frame).or(own.claim(&frame)), expected, "{function}");
        }
    }
}
