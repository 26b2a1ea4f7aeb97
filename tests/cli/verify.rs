//! `sentry-router verify`.

use serde_json::json;
use test_support::FakeSentry;

use crate::workspace::Repository;

#[test]
fn each_project_gets_a_test_event_whose_id_is_shown() {
    let sentry = FakeSentry::start();
    let routes = format!("billing={},search=,{}", sentry.dsn("billing"), sentry.dsn("app"));

    let outcome = Repository::empty().run("verify", &[("SENTRY_ROUTES", &routes)]).exits(0);

    for (line, project) in outcome.stdout.lines().zip(["billing", "app"]) {
        let id = sentry.project(project).errors()[0]["event_id"].as_str().unwrap().to_owned();
        assert!(line.ends_with(&format!("ok, event {id}")), "{line}");
        assert!(!format!("{outcome:?}").contains(&sentry.key(project)));
    }
    assert_eq!(outcome.says("route `search` was not tried").stdout.lines().count(), 2);
}

#[test]
fn a_project_that_cannot_be_reached_fails_the_command() {
    let (sentry, down) = (FakeSentry::start(), FakeSentry::down());
    let routes = format!("billing={},search={}", sentry.dsn("billing"), down.dsn("search"));

    let report = Repository::empty().run("verify --json", &[("SENTRY_ROUTES", &routes)]).exits(1);

    let projects = &report.json()["projects"];
    assert_eq!(projects[0]["event_id"], sentry.project("billing").errors()[0]["event_id"]);
    assert_eq!(projects[1]["routes"], json!(["search"]));
    assert!(projects[1]["event_id"].is_null() && projects[1]["error"].is_string());
}

#[test]
fn having_nothing_to_verify_is_a_failure() {
    let (folder, sentry) = (Repository::empty(), FakeSentry::start());
    folder.run("verify", &[]).exits(1).says("there is no DSN to verify");
    let variables = [("SENTRY_DSN", &*sentry.dsn("app")), ("SENTRY_ENABLED", "false")];
    folder.run("verify", &variables).exits(1).says("every route is off");
    assert!(sentry.project("app").errors().is_empty());
}
