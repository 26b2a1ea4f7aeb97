//! Variables as people and platforms set them. Each case runs in a process of its own.

use std::time::Duration;

use serde_json::json;
use test_support::{FakeSentry, PATIENCE, child_command, is_child};
use tracing::Level;
use tracing_sentry_router::{Builder, Route, Router, SentryLayer};
use tracing_subscriber::prelude::*;

use crate::observe::{Sent, dsn, errors_from, from_env, refusal, with_variables};

fn with_section(builder: Builder, section: serde_json::Value) -> Builder {
    builder.config(serde_json::from_value(section).unwrap())
}

/// What the router writes to standard error while it is built with these variables.
fn warnings(variables: &[(&str, &str)]) -> Option<String> {
    if is_child() {
        from_env().route("a", Route::new("").use_rust_log(true)).build().unwrap();
        return None;
    }
    let output = child_command().envs(variables.iter().copied()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    Some(String::from_utf8(output.stderr).unwrap())
}

#[test]
fn sentry_enabled_false_sends_nothing_whatever_a_route_or_the_program_says() {
    for off in ["false", "0", "OFF", "\"False\"", "disabled", "no # not in staging"] {
        with_variables(&[("SENTRY_ENABLED", off), ("SENTRY_ENABLED__BILLING", "true")], || {
            let sentry = FakeSentry::start();
            let router = (from_env().fallback(sentry.dsn("app")))
                .route("billing", Route::new(sentry.dsn("billing")).enabled(true))
                .release("1")
                .auto_session_tracking(true)
                .build()
                .unwrap();
            router.set_enabled(true);
            router.set_route_enabled("billing", true).unwrap();

            let subscriber = tracing_subscriber::registry().with(SentryLayer::routed(&router));
            tracing::subscriber::with_default(subscriber, || {
                tracing::error!(target: "billing", "declined");
                tracing::error!(target: "main", "failed");
            });

            assert!(router.flush(PATIENCE) && router.verify().is_empty());
            for project in ["app", "billing"].map(|name| sentry.project(name)) {
                assert!(project.errors().is_empty() && project.payloads("session").is_empty());
            }
        });
    }
}

#[test]
fn a_top_level_enabled_switches_all_off_until_a_later_source_says_otherwise() {
    let builder = || {
        let routes = json!({ "muted": { "dsn": dsn("muted"), "enabled": false } });
        with_section(from_env(), json!({ "enabled": false, "routes": routes })).fallback(dsn("app"))
    };
    with_variables(&[], || assert_eq!(errors_from(builder(), &["main"]).errors(), [""; 0]));
    with_variables(&[("SENTRY_ENABLED", "true")], || {
        assert_eq!(errors_from(builder(), &["main", "muted"]).errors(), ["app: main"]);
    });
}

#[test]
fn a_reload_can_switch_everything_off_and_on_again() {
    let builder = |enabled: bool| {
        with_section(Router::builder().fallback(dsn("app")), json!({ "enabled": enabled }))
    };
    let router = builder(true).transport(Sent::default()).build().unwrap();
    for enabled in [false, true] {
        router.reload(builder(enabled)).unwrap();
        assert_eq!(router.explain("main", Level::ERROR).is_error(), enabled);
    }
}

#[test]
fn mistakes_are_still_refused_while_everything_is_off() {
    let builder = with_section(Router::builder().fallback("nonsense"), json!({ "enabled": false }));
    assert!(refusal(builder).contains("`dsn`"));
}

#[test]
fn a_sentry_enabled_that_is_no_boolean_is_warned_of() {
    let Some(said) = warnings(&[("SENTRY_ENABLED", "auto")]) else { return };
    assert!(said.contains("SENTRY_ENABLED is ignored: `auto` is not a boolean"), "{said}");
}

#[test]
fn a_trailing_comment_is_ignored_after_all_but_free_text() {
    let variables = [
        ("SENTRY_DSN", &*format!("{} # was {}", dsn("app"), dsn("old"))),
        ("SENTRY_DSN__BILLING", &format!("\"{}\"\t# the team's", dsn("billing"))),
        ("SENTRY_TARGETS__BILLING", "pay, ledger # not cards, yet"),
        ("SENTRY_SAMPLE_RATE", "100% # all"),
        ("SENTRY_TRACES_SAMPLE_RATE", "'0.25 # a quarter'"),
        ("SENTRY_MAX_BREADCRUMBS", "10  #few"),
        ("SENTRY_MAX_QUEUE_BYTES", "1 MiB # small"),
        ("SENTRY_SEND_DEFAULT_PII", "false # GDPR"),
        ("SENTRY_SHUTDOWN_TIMEOUT", "3 # seconds"),
        ("SENTRY_REQUEST_TIMEOUT", "10s # slow link"),
        ("SENTRY_ISSUE_THROTTLE", "5/1m # 300/h"),
        ("SENTRY_FAILED_REQUEST_STATUS_CODES", "429, 5xx # not 404, 401"),
        ("SENTRY_TRACE_LIFECYCLE", "static # or stream"),
        ("SENTRY_SPOTLIGHT", "false # local only"),
        ("SENTRY_ORG_ID", "12 # ours"),
        ("SENTRY_FILTER", "info,[job #1]=debug # louder, for now"),
        ("SENTRY_RELEASE", "build #12"),
        ("SENTRY_TAGS", "channel=see #ops"),
        ("SENTRY_IGNORE_ERRORS", "ledger #7"),
    ];
    with_variables(&variables, || {
        let sent = errors_from(from_env(), &["main", "ledger", "ledger #7"]);
        assert_eq!(sent.errors(), ["app: main", "billing: ledger"]);
        let error = sent.only_error("app");
        assert_eq!([&error["release"], &error["tags"]["channel"]], ["build #12", "see #ops"]);
        let table = from_env().build().unwrap().routes().to_string();
        assert!(table.contains("traces 0.25") && table.contains("info,[job #1]=debug "), "{table}");
    });
}

#[test]
fn a_comment_alone_counts_as_an_empty_variable() {
    let names =
        ["DSN", "DSN__BILLING", "DSN__SEARCH", "ROUTES", "SAMPLE_RATE", "ENABLED", "FILTER"];
    let names = names.map(|name| format!("SENTRY_{name}"));
    for comment in ["# set in production", "  # set in production"] {
        with_variables(&names.each_ref().map(|name| (name.as_str(), comment)), || {
            let builder = from_env().route("billing", dsn("billing")).fallback(dsn("app"));
            let sent = errors_from(builder, &["billing", "search", "main"]);
            assert_eq!(sent.errors(), ["app: main", "billing: billing"]);
        });
    }
}

#[test]
fn comments_in_the_routes_run_to_the_end_of_their_line() {
    let [billing, app, old] = ["billing", "app", "old"].map(dsn);
    for routes in [
        format!("billing={billing},noisy=off,{app} # billing, then the rest"),
        format!("\"billing={billing},noisy=off,{app}\" # it's \"all\""),
        format!(
            "# teams [a\r\nbilling={billing} # pay\r\n#main={old}\r\nnoisy=off, # x=y\r\n{app}"
        ),
    ] {
        with_variables(&[("SENTRY_ROUTES", &routes)], || {
            let sent = errors_from(from_env(), &["billing", "noisy", "main"]);
            assert_eq!(sent.errors(), ["app: main", "billing: billing"]);
        });
    }
}

#[test]
fn a_comment_is_ignored_in_a_variable_that_a_file_or_section_names() {
    let [first, second] = ["first", "second"].map(|name| format!("{} # {name}", dsn(name)));
    with_variables(&[("FIRST", &first), ("SECOND", &second), ("RATE", "1 # all")], || {
        for both in [json!(["${FIRST}", "${SECOND}"]), json!("${FIRST}|${SECOND}")] {
            let section = json!({ "fallback": both, "sample_rate": "${RATE}" });
            let sent = errors_from(with_section(from_env(), section), &["main"]);
            assert_eq!(sent.errors(), ["first: main", "second: main"]);
        }
    });
}

#[test]
fn no_rust_log_fails_the_build() {
    for (rust_log, expected) in [
        ("none,app=debug", &["app: app debug"][..]),
        ("none", &[]),
        ("verbose", &["app: db error"]),
        ("warning,app=debug", &["app: app debug", "app: db error"]),
        ("app=debug,acme_*=debug,db:debug", &["app: app debug"]),
        ("debug # for now", &["app: app debug", "app: db error"]),
        ("app=loud,[", &["app: db error"]),
        (",", &["app: db error"]),
    ] {
        with_variables(&[("RUST_LOG", rust_log)], || {
            let builder = from_env().fallback(dsn("app")).use_rust_log(true).event_filter("trace");
            let sent = Sent::by(builder, || {
                tracing::debug!(target: "app", "app debug");
                tracing::error!(target: "db", "db error");
            });
            assert_eq!(sent.errors(), expected);
        });
    }
}

#[test]
fn a_mistake_in_rust_log_is_warned_of_once() {
    let variables = [("RUST_LOG", "verbose"), ("SENTRY_USE_RUST_LOG", "1")];
    let Some(said) = warnings(&variables) else { return };
    assert_eq!(said.lines().count(), 1, "{said}");
    assert!(said.contains("RUST_LOG") && said.contains("`verbose`"), "{said}");
}

#[test]
fn a_small_bare_number_is_a_timeout_in_seconds() {
    let with_timeout = |timeout: &str| {
        let own = Route::new(dsn("1")).connect_timeout(Duration::from_millis(2500));
        let builder = Router::builder().route("a", own).route("b", dsn("1"));
        with_section(builder, json!({ "connect_timeout": timeout, "shutdown_timeout": 99 }))
    };
    // Routes with one DSN are accepted only if their timeouts are equal.
    assert!(with_timeout("2.5").build().is_ok());
    assert!(refusal(with_timeout("2")).contains("differs in `connect_timeout`"));
    assert!(refusal(with_timeout("100")).ends_with("`100` has no unit; write `100s` or `100ms`"));
}

#[test]
fn an_age_or_a_period_still_needs_its_unit() {
    for section in [json!({ "spool_max_age": 5 }), json!({ "issue_throttle": "10/5" })] {
        assert!(refusal(with_section(Router::builder(), section)).contains("`5` has no unit"));
    }
}

#[test]
fn tags_may_be_a_json_object() {
    let object = r#"{"team": "pay, #2", "tier": 1, "canary": true, "zone": null}"#;
    for tags in [object.to_owned(), format!(" '{object}'\n"), format!("{object} # for search")] {
        with_variables(&[("SENTRY_TAGS", &tags)], || {
            let sent = errors_from(from_env().fallback(dsn("app")).tag("zone", "eu"), &["main"]);
            let tags = &sent.only_error("app")["tags"];
            let found = ["team", "tier", "canary", "zone"].map(|key| tags[key].as_str());
            assert_eq!(found, [Some("pay, #2"), Some("1"), Some("true"), None]);
        });
    }
    for tags in ["{team: pay}", r#"{"team": ["pay"]}"#, r#"{"a": "b"}, c=d"#] {
        with_variables(&[("SENTRY_TAGS", tags)], || {
            assert!(refusal(from_env()).contains(r#"write one such as `{"team": "pay"}`"#));
        });
    }
}

/// The variables that the manual says a release is taken from, in its order.
fn release_variables() -> Vec<&'static str> {
    let manual = include_str!("../../docs/configuration.md");
    let section = manual.split("### The release").nth(1).unwrap().split("\n#").next().unwrap();
    let rows = section.lines().filter(|line| line.starts_with('|'));
    rows.flat_map(|row| row.split('`').skip(1).step_by(2)).collect()
}

#[test]
fn the_release_is_the_first_commit_that_a_platform_gives() {
    let names = release_variables();
    assert!(names.contains(&"HEROKU_SLUG_COMMIT") && names.contains(&"GITHUB_SHA"));
    let commits: Vec<String> = (0..names.len()).map(|index| format!("c0ffee{index}")).collect();
    for first in 0..names.len() {
        let value = |index| if index < first { "" } else { &commits[index] as &str };
        let variables: Vec<_> = (0..names.len()).map(|i| (names[i], value(i))).collect();
        with_variables(&variables, || {
            let sent = errors_from(from_env().fallback(dsn("app")), &["main"]);
            assert_eq!(sent.only_error("app")["release"], commits[first]);
        });
    }
}

#[test]
fn a_platforms_commit_never_replaces_a_release_or_fails_the_build() {
    let variables = [
        ("HEROKU_BUILD_COMMIT", "refs/heads/main"),
        ("HEROKU_SLUG_COMMIT", "HEAD"),
        ("SOURCE_VERSION", " c0ffee\n"),
    ];
    with_variables(&variables, || {
        let releases = |builder: Builder| {
            let billing = Route::new(dsn("billing")).release("own");
            let builder = builder.route("billing", billing).fallback(dsn("app"));
            let sent = errors_from(builder, &["billing", "main"]);
            json!(["billing", "app"].map(|project| sent.only_error(project)["release"].clone()))
        };
        assert_eq!(releases(from_env()), json!(["own", "c0ffee"]));
        assert_eq!(releases(from_env().release("code")), json!(["own", "code"]));
        assert_eq!(releases(Router::builder()), json!(["own", null]));
    });
}
