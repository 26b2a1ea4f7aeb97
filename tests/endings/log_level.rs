//! The level of a logger that is not the `tracing` bridge.

use tracing_sentry_router::SentryLayer;
use tracing_subscriber::prelude::*;

use crate::harness::*;

struct OwnLogger;

impl log::Log for OwnLogger {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, _: &log::Record<'_>) {}

    fn flush(&self) {}
}

#[test]
fn the_level_of_the_hosts_own_logger_is_left_alone() {
    let ended = run(|| {
        log::set_logger(&OwnLogger).unwrap();
        log::set_max_level(log::LevelFilter::Warn);
        let router = routes().build().unwrap();
        let subscriber = tracing_subscriber::registry().with(SentryLayer::routed(&router));
        tracing::subscriber::set_global_default(subscriber).unwrap();
        drop(tracing::info_span!("job", sentry.route = "billing"));
        router.set_enabled(true);
        router.reload(routes().filter("trace")).unwrap();
        assert_eq!(log::max_level(), log::LevelFilter::Warn);
    });
    ended.inspect(|ended| assert!(ended.status.success(), "{}", ended.stderr));
}
