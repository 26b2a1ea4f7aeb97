//! Keeps `log`'s level in step with the routes, if its records come to `tracing`.
//!
//! The bridge copies the level once, at set-up. Any other logger's level is the host's to set.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Dispatch, Event, Metadata, Subscriber, span};

const TARGET: &str = concat!(env!("CARGO_CRATE_NAME"), "::probe");

/// A process's logger never changes once it is set, so a yes holds for good.
static IS_BRIDGED: AtomicBool = AtomicBool::new(false);

pub(super) fn raise_level(level: LevelFilter) {
    let level = level.to_string().parse().unwrap_or(log::LevelFilter::Off);
    if level > log::max_level() && is_bridged() {
        log::set_max_level(level);
    }
}

/// Asks the logger about a record, and sees whether the question reaches a subscriber.
fn is_bridged() -> bool {
    let ask = || {
        let record = log::Metadata::builder().level(log::Level::Error).target(TARGET).build();
        tracing::dispatcher::with_default(&Dispatch::new(Probe), || log::logger().enabled(&record));
    };
    // The calling thread may be inside a subscriber, where it cannot be given another.
    if !IS_BRIDGED.load(Relaxed)
        && let Ok(asking) = std::thread::Builder::new().spawn(ask)
    {
        let _ = asking.join();
    }
    IS_BRIDGED.load(Relaxed)
}

struct Probe;

impl Subscriber for Probe {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        IS_BRIDGED.fetch_or(metadata.target() == TARGET, Relaxed);
        false
    }

    fn register_callsite(&self, _: &'static Metadata<'static>) -> Interest {
        Interest::never()
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::ERROR)
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn event(&self, _: &Event<'_>) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}
