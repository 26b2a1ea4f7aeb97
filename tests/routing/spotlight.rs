use test_support::{FakeSentry, child_command, is_child};
use tracing::{error, info_span};
use tracing_sentry_router::Router;

use crate::common::{only, run, shop};

fn url_of(viewer: &FakeSentry) -> String {
    format!("http://{}/stream", viewer.address())
}

#[test]
fn the_viewer_gets_a_copy_tagged_with_its_route_and_sentry_sees_no_change() {
    let (sentry, viewer) = (FakeSentry::start(), FakeSentry::start());
    run(
        shop(&sentry).spotlight(url_of(&viewer)).traces_sample_rate(1.0).log_filter("info"),
        || {
            info_span!(target: "search", "find").in_scope(|| error!(target: "billing", "declined"));
        },
    );
    let seen = viewer.project("/stream");
    let (mut copy, original) = (only(seen.errors()), only(sentry.project("billing").errors()));
    assert_eq!(copy.as_object_mut().unwrap().remove("tags").unwrap()["sentry.route"], "billing");
    let listed_as = copy.as_object_mut().unwrap().remove("exception").unwrap();
    assert_eq!(listed_as["values"][0]["value"], "declined");
    assert_eq!(copy, original);
    assert_eq!(only(seen.transactions())["tags"]["sentry.route"], "search");
    assert_eq!(only(seen.batched("log"))["attributes"]["sentry.route"]["value"], "billing");
}

#[test]
fn the_variable_shows_routes_that_have_no_dsn_but_not_those_that_are_off() {
    if is_child() {
        run(Router::builder().route("billing", "").route("noisy", "off").env(), || {
            error!(target: "billing", "declined");
            error!(target: "noisy", "hidden");
        });
        return;
    }
    let viewer = FakeSentry::start();
    assert!(
        child_command().env("SENTRY_SPOTLIGHT", url_of(&viewer)).output().unwrap().status.success()
    );
    assert_eq!(viewer.project("/stream").messages(), ["declined"]);
}

#[test]
fn with_no_routes_at_all_the_viewer_gets_everything() {
    let viewer = FakeSentry::start();
    run(Router::builder().spotlight(url_of(&viewer)), || error!("failed"));
    assert_eq!(only(viewer.project("/stream").errors())["tags"]["sentry.route"], "fallback");
}
