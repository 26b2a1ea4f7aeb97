//! `sentry-router explain`.

use test_support::FakeSentry;

use crate::workspace::{Repository, dsn};

#[test]
fn a_record_is_explained_on_a_machine_with_no_cargo() {
    let server = Repository::empty();
    server.write("sentry.toml", "release = '$${a}'\nroutes.billing.dsn = '${BILLING}'");
    let variables = [("BILLING", &*dsn("1")), ("CARGO", "absent"), ("SENTRY_FILTER", "warn")];

    let outcome = server.run("explain billing::ledger INFO", &variables).exits(0);
    assert_eq!(
        outcome.says("read sentry.toml").stdout,
        "billing::ledger at INFO
  route: `billing`, as `billing` is the longest entry that matches
  project: https://sentry.invalid/1
  dropped: `filter` is `warn`
"
    );
    let report = server.run("explain billing --json", &variables).exits(0).json();
    assert_eq!([&report["route"], &report["level"]], ["billing", "error"]);
    assert_eq!([&report["is_error"], &report["is_log"]], [true, false]);
}

#[test]
fn looking_at_a_services_configuration_sends_no_session_and_opens_no_spool() {
    let (shop, sentry) = (Repository::shop(), FakeSentry::start());
    shop.write("sentry.toml", "release = '1'\nspool_dir = 'spool'");
    let variables =
        [("SENTRY_DSN", &*sentry.dsn("app")), ("SENTRY_AUTO_SESSION_TRACKING__FALLBACK", "true")];

    for (subcommand, events) in [("check", 0), ("explain billing", 0), ("verify", 1)] {
        shop.run(subcommand, &variables).exits(0);
        let project = sentry.project("app");
        assert_eq!((project.errors().len(), project.payloads("session").len()), (events, 0));
        assert!(!shop.path("spool").exists());
    }
}
