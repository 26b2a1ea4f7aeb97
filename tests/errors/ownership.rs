use std::num::ParseIntError;

use test_support::{FakeSentry, in_own_process};
use tracing::{error, info_span, warn};
use tracing_sentry_router::{Builder, Route, Router, capture_error};

use crate::common::{crumbs, flush, install, only, run};
use crate::fixtures::{SaveError, bad_number, disk_full, dynamic};

fn claiming(sentry: &FakeSentry) -> Builder {
    Router::builder()
        .route("storage", Route::new(sentry.dsn("storage")).claims::<SaveError>())
        .route("parser", Route::new(sentry.dsn("parser")).claims::<ParseIntError>())
}

#[test]
fn the_deepest_claimed_cause_picks_the_project() {
    let sentry = FakeSentry::start();
    run(claiming(&sentry).fallback(sentry.dsn("app")), || {
        error!(error = dynamic(&SaveError(disk_full().into())), "outer claimed");
        error!(cause = dynamic(&SaveError(bad_number().into())), "both claimed");
        error!(error = &*anyhow::Error::new(bad_number()).context("reading"), "under anyhow");
        error!(error = dynamic(&std::io::Error::other(bad_number())), "inside io::Error");
        error!(error = dynamic(&disk_full()), "unclaimed");
        capture_error!(&SaveError(disk_full().into()));
    });
    assert_eq!(sentry.project("storage").messages(), ["outer claimed", ""]);
    assert_eq!(
        sentry.project("parser").messages(),
        ["both claimed", "under anyhow", "inside io::Error"]
    );
    assert_eq!(sentry.project("app").messages(), ["unclaimed"]);
}

#[test]
fn a_claim_reaches_a_crate_that_has_no_route() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(claiming(&sentry));
        error!(error = dynamic(&disk_full()), "unclaimed");
        warn!(error = dynamic(&bad_number()), "not an error");
        error!(error = dynamic(&bad_number()), "claimed");
        flush(&router);
        assert!(crumbs(&only(sentry.project("parser").errors())).is_empty());
    });
}

#[test]
fn the_route_field_beats_a_claim() {
    let sentry = FakeSentry::start();
    run(claiming(&sentry), || {
        info_span!("job", sentry.route = "storage")
            .in_scope(|| error!(error = dynamic(&bad_number()), "pinned"))
    });
    assert_eq!(sentry.project("storage").messages(), ["pinned"]);
    assert!(sentry.project("parser").requests.is_empty());
}
