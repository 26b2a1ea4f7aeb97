//! A serde section, and how a later source merges with code.

use serde_json::{Value, json};
use tracing_sentry_router::{Builder, Config, Route, Router};

use crate::observe::{KEY, Sent, dsn, errors_from, refusal};

fn section(value: Value) -> Config {
    serde_json::from_value(value).unwrap()
}

#[test]
fn a_section_supplies_the_dsn_of_a_route_whose_hook_is_in_code() {
    let drop_noise = Route::new("").targets(["pay"]).before_send(|event, hint| {
        Some(event)
            .filter(|_| hint.metadata().is_none_or(|callsite| callsite.target() != "pay::noise"))
    });
    let builder = Router::builder()
        .config(section(json!({ "routes": { "My_Billing": dsn("billing") } })))
        .route("my-billing", drop_noise);

    let sent = Sent::by(builder, || {
        tracing::error!(target: "pay", "kept");
        tracing::error!(target: "pay::noise", "dropped");
    });

    assert_eq!(sent.errors(), ["billing: kept"]);
}

#[test]
fn a_routes_own_value_in_code_beats_a_later_shared_one_and_tags_merge_by_key() {
    let billing = Route::new(dsn("billing"))
        .release("own")
        .tag("team", "pay")
        .tag("zone", "")
        .server_name("");
    let builder = (Router::builder().route("billing", billing).fallback(dsn("app")))
        .config(section(json!({ "release": "later", "server_name": "web-1", "tags": { "team": "all", "tier": 1 } })))
        .release("code")
        .tag("zone", "eu");

    let sent = errors_from(builder, &["billing", "app"]);

    let seen = |project| {
        let error = sent.only_error(project);
        json!([
            error["release"],
            error["server_name"],
            error["tags"]["team"],
            error["tags"]["tier"],
            error["tags"]["zone"]
        ])
    };
    assert_eq!(seen("billing"), json!(["own", null, "pay", "1", null]));
    assert_eq!(seen("app"), json!(["later", "web-1", "all", "1", "eu"]));
}

#[test]
fn scrubbing_adds_up_and_other_lists_replace() {
    let builder = Router::builder()
        .scrub_values(["from-code"])
        .ignore_errors(["from-code"])
        .fallback(Route::new(dsn("app")).scrub_values(["route"]))
        .config(section(
            json!({ "scrub_values": ["regex:code-\\d+"], "ignore_errors": ["", "ignored"] }),
        ));

    let sent = Sent::by(builder, || {
        tracing::error!("from-code-42 by route");
        tracing::error!("ignored");
    });

    assert_eq!(sent.errors(), ["app: [Filtered] by [Filtered]"]);
}

#[test]
fn a_null_option_is_unset_but_a_null_dsn_sends_nothing() {
    let config = json!({
        "environment": null,
        "routes": { "billing": { "dsn": null }, "search": null },
        "fallback": dsn("app"),
    });
    let builder =
        Router::builder().environment("code").config(section(config)).config(section(Value::Null));

    let sent = errors_from(builder, &["billing", "search", "app"]);

    assert_eq!(sent.only_error("app")["environment"], "code");
}

#[test]
fn an_unknown_key_fails_while_the_section_is_read() {
    let error =
        serde_json::from_str::<Config>(r#"{"routes": {"billing": {"dns": ""}}}"#).unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("route `billing`: `dns`: there is no such key; the nearest is `dsn`")
    );
}

#[test]
fn a_section_never_shows_its_keys() {
    let error = serde_json::from_value::<Config>(json!(dsn("1"))).unwrap_err();
    assert_eq!(error.to_string(), "expected a table of Sentry routes and options");
    assert!(!format!("{:?}", section(json!({ "fallback": [dsn("1")] }))).contains(KEY));
}

/// Each row of the options page: its key, its variable and its default, if that is a value.
pub fn documented_options()
-> impl Iterator<Item = (&'static str, &'static str, Option<&'static str>)> {
    let rows = include_str!("../../docs/options.md").lines().filter(|row| row.starts_with("| `"));
    rows.map(|row| {
        let cells: Vec<&str> = row[2..].split(" | ").collect();
        let default = cells[3].strip_prefix('`').and_then(|cell| cell.strip_suffix('`'));
        (cells[0].trim_matches('`'), cells[1].trim_matches('`'), default)
    })
}

#[test]
fn every_documented_key_takes_its_default_and_checks_its_value() {
    assert!(documented_options().count() > 60);
    for (key, variable, default) in documented_options() {
        let with = |value: Value| -> Builder {
            let config = if variable.ends_with("__NAME") {
                json!({ "fallback": { key: value } })
            } else {
                json!({ key: value })
            };
            Router::builder().fallback("off").config(section(config))
        };
        with(json!(default.unwrap_or_default())).build().unwrap();
        let message = refusal(with(json!({ "not/a": "value" })));
        assert!(message.contains(&format!("`{key}`: ")), "{message}");
    }
}
