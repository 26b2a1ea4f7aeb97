use serde_json::json;
use test_support::FakeSentry;
use tracing::field::Empty;
use tracing::{error, info_span};

use crate::common::{app, run, shop, texts};

#[test]
fn a_monitored_span_checks_in_at_its_start_and_end_in_its_own_project() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).release("shop@1"), || {
        drop(
            info_span!(target: "billing", "job", sentry.monitor = "nightly", sentry.monitor.schedule = "30 2 * * *", sentry.monitor.timezone = "Europe/Vienna"),
        );
    });
    let [start, end] = &sentry.project("billing").payloads("check_in")[..] else {
        panic!("expected two")
    };
    assert_eq!(
        [&start["status"], &end["status"], &end["monitor_slug"], &end["release"]],
        ["in_progress", "ok", "nightly", "shop@1"]
    );
    assert_eq!(start["check_in_id"], end["check_in_id"]);
    assert_eq!(
        start["monitor_config"],
        json!({ "timezone": "Europe/Vienna", "schedule": { "type": "crontab", "value": "30 2 * * *" } })
    );
    assert!(end["duration"].is_f64() && sentry.project("app").requests.is_empty());
}

#[test]
fn an_error_a_panic_or_a_status_ends_the_run_as_error() {
    let sentry = FakeSentry::start();
    let job = || {
        info_span!(
            "job",
            sentry.monitor = "sync",
            sentry.monitor.schedule = "2 Hours",
            sentry.status = Empty
        )
    };
    run(app(&sentry), || {
        job().in_scope(|| error!("failed"));
        std::panic::catch_unwind(|| job().in_scope(|| std::panic::resume_unwind(Box::new(()))))
            .unwrap_err();
        job().record("sentry.status", "aborted");
        info_span!("job", sentry.monitor = Empty, sentry.monitor.schedule = "often")
            .record("sentry.monitor", "late");
    });
    let check_ins = sentry.project("app").payloads("check_in");
    assert_eq!(
        check_ins[0]["monitor_config"]["schedule"],
        json!({ "type": "interval", "value": 2, "unit": "hour" })
    );
    assert!(check_ins[7].get("monitor_config").is_none());
    let ends: Vec<_> = texts(&check_ins.into(), "status").into_iter().skip(1).step_by(2).collect();
    assert_eq!(ends, ["error", "error", "error", "ok"]);
}

#[test]
fn a_slug_ends_at_fifty_characters() {
    let sentry = FakeSentry::start();
    run(app(&sentry), || drop(info_span!("job", sentry.monitor = "é".repeat(51))));
    assert_eq!(sentry.project("app").payloads("check_in")[0]["monitor_slug"], "é".repeat(50));
}
