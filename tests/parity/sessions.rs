use std::panic::catch_unwind;

use test_support::{FakeSentry, PATIENCE, child_command, in_own_process, is_child};
use tracing::{error, info_span};
use tracing_sentry_router::{Router, SessionMode};

use crate::common::{app, install, only, run, shop, texts};

#[test]
fn a_crash_ends_only_its_own_projects_process_session_as_crashed() {
    if is_child() {
        install(
            Router::builder()
                .env()
                .release("shop@1")
                .auto_session_tracking(true)
                .shutdown_timeout(PATIENCE),
        );
        (0..2).for_each(|_| error!(target: "search", "stale"));
        return info_span!(target: "billing", "charge").in_scope(|| panic!("overflow"));
    }
    let sentry = FakeSentry::start();
    let routes = format!(
        "billing={},search={},{}",
        sentry.dsn("billing"),
        sentry.dsn("search"),
        sentry.dsn("app")
    );
    assert!(!child_command().env("SENTRY_ROUTES", routes).output().unwrap().status.success());
    for (project, statuses, errors) in [
        ("billing", &["ok", "ok", "crashed"][..], 1),
        ("search", &["ok", "ok", "exited"], 2),
        ("app", &["ok", "exited"], 0),
    ] {
        let updates = sentry.project(project).payloads("session");
        assert_eq!(texts(&updates.clone().into(), "status"), statuses, "{project}");
        assert_eq!(
            (&updates[0]["init"], &updates.last().unwrap()["errors"]),
            (&true.into(), &errors.into())
        );
        assert!(
            updates[1..]
                .iter()
                .all(|update| update["sid"] == updates[0]["sid"] && update["init"] == false)
        );
    }
    assert_eq!(sentry.project("billing").envelopes("event")[0].items_of("session").count(), 1);
}

#[test]
fn requests_are_counted_in_each_project_that_took_part_with_its_own_outcome() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let builder = shop(&sentry)
            .release("shop@1")
            .auto_session_tracking(true)
            .session_mode(SessionMode::Request);
        run(builder.sample_rate(0.0).ignore_errors(["noise"]), || {
            let request = |work: fn()| {
                catch_unwind(|| {
                    info_span!("request")
                        .in_scope(|| info_span!(target: "billing", "charge").in_scope(work))
                })
            };
            request(|| error!(target: "billing", "noise")).unwrap();
            request(|| error!(target: "billing", "unsampled, and still counted")).unwrap();
            request(|| panic!("overflow")).unwrap_err();
            drop(info_span!("request"));
        });
        let counts = |project| {
            let buckets = only(sentry.project(project).payloads("sessions"))["aggregates"]
                .as_array()
                .unwrap()
                .clone();
            ["exited", "errored", "unhandled", "crashed"]
                .map(|key| buckets.iter().filter_map(|bucket| bucket[key].as_u64()).sum::<u64>())
        };
        assert_eq!((counts("billing"), counts("app")), ([1, 1, 1, 0], [4, 0, 0, 0]));
        assert!(sentry.project("search").requests.is_empty());
    });
}

#[test]
fn without_a_release_there_is_a_warning_and_no_session() {
    let stderr = in_own_process(|| {
        let sentry = FakeSentry::start();
        drop(run(app(&sentry).auto_session_tracking(true), || ()).guard());
        assert!(sentry.project("app").requests.is_empty());
    });
    assert!(stderr.is_none_or(|text| text.contains("set `release`")));
}
