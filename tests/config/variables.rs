//! The `SENTRY_*` variables. Each case runs in a process of its own.

use tracing_sentry_router::{Route, Router};

use crate::observe::{KEY, Sent, dsn, errors_from, from_env, refusal, with_variables};
use crate::section::documented_options;

#[test]
fn with_nothing_set_but_other_tools_variables_nothing_is_sent() {
    let others = [
        ("SENTRY_AUTH_TOKEN", "x"),
        ("SENTRY_LOG_LEVEL", "?"),
        ("SENTRY_ENABLED", "?"),
        ("SENTRY__DSN", "?"),
    ];
    with_variables(&others, || assert_eq!(errors_from(from_env(), &["app"]).errors(), [""; 0]));
}

#[test]
fn variables_are_read_only_on_request() {
    with_variables(&[("SENTRY_DSN", &dsn("app")), ("SENTRY_SAMPLE_RATE", "?")], || {
        assert_eq!(errors_from(Router::builder(), &["app"]).errors(), [""; 0]);
    });
}

#[test]
fn routes_as_people_type_them_read_like_the_clean_form() {
    let [billing, mirror, app] = ["billing", "mirror", "app"].map(dsn);
    for routes in [
        format!("my_billing={billing}|{mirror},noisy=off,quiet=,sqlx=inherit,{app}"),
        format!(" my-billing = {billing} | {mirror} , noisy = OFF, quiet= ,sqlx=Inherit , {app} ,"),
        format!(
            "\u{feff}my_billing={billing}|{mirror}|{billing}\r\nnoisy=off\r\nquiet=\r\n\r\n{app}/\r\n"
        ),
        format!("\"my_billing={billing}|{mirror},noisy=off,quiet=,{app}\""),
        format!("my_billing=\"{billing}\"|'{mirror}/',noisy='off',quiet=\"\",“{app}”"),
        format!("\"my_billing={billing}|{mirror}\",\"noisy=off\",\"quiet=\",\"{app}\""),
    ] {
        with_variables(&[("SENTRY_ROUTES", &routes)], || {
            let sent = errors_from(from_env(), &["my_billing", "noisy", "quiet", "sqlx"]);
            assert_eq!(sent.errors(), ["app: sqlx", "billing: my_billing", "mirror: my_billing"]);
        });
    }
}

#[test]
fn a_variable_for_each_route_names_its_module() {
    let variables = [
        ("SENTRY_DSN__BILLING", &*format!("{}\n", dsn("billing"))),
        ("SENTRY_DSN__BILLING__LEDGER", &dsn("ledger")),
        ("SENTRY_DSN", &format!("\"{}\"", dsn("app"))),
    ];
    with_variables(&variables, || {
        let sent = errors_from(from_env(), &["billing::card", "billing::ledger", "main"]);
        assert_eq!(
            sent.errors(),
            ["app: main", "billing: billing::card", "ledger: billing::ledger"]
        );
    });
}

#[test]
fn variables_override_code_option_by_option() {
    let variables = [
        ("SENTRY_DSN__MY_BILLING", &*dsn("new")),
        ("SENTRY_RELEASE__MY_BILLING", "own"),
        ("SENTRY_RELEASE", "shared"),
        ("SENTRY_DIST__FALLBACK", "7"),
        ("SENTRY_TAGS", "team = all, zone=eu,"),
    ];
    with_variables(&variables, || {
        let billing = Route::new(dsn("old")).release("code").tag("team", "pay");
        let builder = from_env().route("my-billing", billing).fallback(dsn("app")).release("code");

        let sent = errors_from(builder, &["my_billing", "main"]);

        let (billing, app) = (sent.only_error("new"), sent.only_error("app"));
        assert_eq!(
            [&billing["release"], &billing["tags"]["team"], &billing["tags"]["zone"]],
            ["own", "pay", "eu"]
        );
        assert_eq!([&app["release"], &app["tags"]["team"], &app["dist"]], ["shared", "all", "7"]);
    });
}

#[test]
fn every_variable_counts_as_unset_when_empty() {
    let names: Vec<String> = (documented_options().map(|(_, variable, _)| variable))
        .chain(["SENTRY_CONFIG", "SENTRY_ROUTES", "SENTRY_DSN"])
        .map(|variable| variable.replace("__NAME", "__BILLING"))
        .collect();
    for empty in ["", " \n", "\"\""] {
        with_variables(
            &names.iter().map(|name| (name.as_str(), empty)).collect::<Vec<_>>(),
            || {
                let builder = from_env()
                    .route("billing", dsn("billing"))
                    .fallback(dsn("app"))
                    .server_name("code");
                let sent = errors_from(builder, &["billing", "main"]);
                assert_eq!(sent.errors(), ["app: main", "billing: billing"]);
                assert_eq!(sent.only_error("app")["server_name"], "code");
            },
        );
    }
}

#[test]
fn a_missing_secret_does_not_send_its_route_to_the_fallback() {
    with_variables(&[("SENTRY_DSN__BILLING", ""), ("SENTRY_DSN", &dsn("app"))], || {
        assert_eq!(errors_from(from_env(), &["billing", "main"]).errors(), ["app: main"]);
    });
}

#[test]
fn a_list_in_a_variable_keeps_the_commas_of_a_regex_or_a_json_array() {
    for list in [r"timed out, regex:^code \d{1,3}$,", r#"["timed out", "regex:^code \\d{1,3}$"]"#] {
        with_variables(&[("SENTRY_IGNORE_ERRORS", list), ("SENTRY_DSN", &dsn("app"))], || {
            let sent = errors_from(from_env(), &["it timed out", "code 42", "code 4242"]);
            assert_eq!(sent.errors(), ["app: code 4242"]);
        });
    }
}

#[test]
fn rust_log_is_read_only_on_request_and_never_over_a_routes_own_filter() {
    with_variables(&[("RUST_LOG", "debug"), ("SENTRY_DSN", &dsn("app"))], || {
        let sent = |use_rust_log: bool| {
            let billing = Route::new(dsn("billing")).filter("info");
            let search = Route::new(dsn("search")).use_rust_log(!use_rust_log);
            let builder = from_env()
                .route("search", search)
                .route("billing", billing)
                .event_filter("trace")
                .use_rust_log(use_rust_log);
            let sent = Sent::by(builder, || {
                tracing::debug!(target: "billing", "detail");
                tracing::debug!(target: "search", "detail");
                tracing::debug!(target: "main", "detail");
            });
            sent.errors()
        };
        assert_eq!(sent(false), ["search: detail"]);
        assert_eq!(sent(true), ["app: detail"]);
    });
}

#[test]
fn what_is_ambiguous_is_refused_with_the_variable_and_the_fix() {
    let twice = "it is given twice; give it once, and for a copy to two projects write `DSN1|DSN2`";
    let no_destination = "entry 2 of the routes has no destination; write `target=DSN`, `target=inherit` or `target=off`";
    for (name, value, message) in [
        (
            "SENTRY_SAMPLE_RATE",
            "0,5",
            "`sample_rate`: `0,5` is not a rate from 0 to 1; write 0.5, with a point",
        ),
        (
            "SENTRY_SAMPLE_RATE",
            "25",
            "`sample_rate`: `25` is not a rate from 0 to 1; for 25%, write 0.25",
        ),
        (
            "SENTRY_SHUTDOWN_TIMEOUT",
            "300",
            "`shutdown_timeout`: `300` has no unit; write `300s` or `300ms`",
        ),
        (
            "SENTRY_MAX_QUEUE_BYTES",
            "64.000",
            "`max_queue_bytes`: `64.000` is not a size; write bytes, or a size such as `16 MiB`",
        ),
        (
            "SENTRY_ISSUE_THROTTLE",
            "5",
            "`issue_throttle`: `5` has no period; for 5 a minute, write `5/1m`",
        ),
        ("SENTRY_DEBUG", "maybe", "`debug`: `maybe` is not a boolean; write `true` or `false`"),
        (
            "SENTRY_TRACE_LIFECYCLE",
            "batch",
            "`trace_lifecycle`: `batch` is not known; write `static` or `stream`",
        ),
        (
            "SENTRY_DSN",
            "$APP_DSN",
            "route `fallback`: `dsn`: a variable was not expanded; give the DSN, or write `${NAME}` in a file",
        ),
        (
            "SENTRY_FILTER__BILING",
            "warn",
            "route `biling`: it has no destination; give it a `dsn`, or correct the route's name",
        ),
        ("SENTRY_ROUTES", "a-b=off,a_b=inherit", &format!("route `a_b`: {twice}")),
        (
            "SENTRY_ROUTES",
            &format!("{},{}", dsn("1"), dsn("2")),
            &format!("route `fallback`: {twice}"),
        ),
        ("SENTRY_ROUTES", &format!("a=off,{KEY}"), no_destination),
    ] {
        with_variables(&[(name, value)], || {
            assert_eq!(refusal(from_env()), format!("{name}: {message}"))
        });
    }
    with_variables(&[("SENTRY_ROUTES", "billing=off"), ("SENTRY_DSN__BILLING", &dsn("1"))], || {
        assert_eq!(refusal(from_env()), format!("SENTRY_DSN__BILLING: route `billing`: {twice}"));
    });
}

#[cfg(unix)]
#[test]
fn a_variable_that_is_not_unicode_is_refused_only_if_it_is_ours() {
    use std::os::unix::ffi::OsStrExt;

    if test_support::is_child() {
        let expected = "SENTRY_RELEASE: the variable is not valid Unicode; set it again, as UTF-8";
        return assert_eq!(refusal(from_env()), expected);
    }
    let latin1 = std::ffi::OsStr::from_bytes(b"caf\xe9");
    let mut child = test_support::child_command();
    let output =
        child.env(latin1, latin1).env("SENTRY_ORG", latin1).env("SENTRY_RELEASE", latin1).output();
    assert!(output.as_ref().unwrap().status.success(), "{output:?}");
}
