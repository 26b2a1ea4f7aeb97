//! The TOML file.

use serde_json::json;
use tempfile::NamedTempFile;
use tracing_sentry_router::{Builder, Router};

use crate::observe::{KEY, dsn, errors_from, from_env, refusal, with_variables};

/// The file lives as long as the first value.
fn file(contents: impl AsRef<[u8]>) -> (NamedTempFile, Builder) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, contents).unwrap();
    let builder = Router::builder().config_file(file.path());
    (file, builder)
}

/// The message, with `FILE` for the path.
fn refusal_of(contents: impl AsRef<[u8]>) -> String {
    let (file, builder) = file(contents);
    refusal(builder).replace(file.path().to_str().unwrap(), "FILE")
}

#[test]
fn the_file_in_the_manual_does_what_it_says() {
    let manual = include_str!("../../docs/configuration.md");
    let example = manual.split("```toml").nth(1).unwrap().split("```").next().unwrap();
    let variables = [
        ("BILLING_DSN", &*dsn("billing")),
        ("SEARCH_DSN", &dsn("search")),
        ("APP_DSN", &dsn("app")),
    ];
    with_variables(&variables, || {
        let (_file, builder) = file(example);
        let sent = errors_from(builder, &["ledger_eu", "search::index", "sqlx", "noisy"]);
        assert_eq!(sent.errors(), ["app: sqlx", "billing: ledger_eu", "search: search::index"]);
        assert_eq!(sent.only_error("app")["tags"]["region"], "eu");
    });
}

#[test]
fn however_it_was_saved_a_file_reads_the_same() {
    let clean = format!(
        "environment = 'zürich'\ntags.app.note = 'True'\nattach_stacktrace = false\n\
         [routes.billing]\ndsn = '{}'\nenabled = true\ntargets = ['pay']\n",
        dsn("billing")
    );
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let forms: [Vec<u8>; 10] = [
        clean.clone().into(),
        marked.clone().into(),
        clean.replace('\n', "\r").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&clean, u16::to_le_bytes),
        utf16(&clean, u16::to_be_bytes),
        clean.replace("true", "True").replace("false", "FALSE # no stack").into(),
        clean.replace("true", "' Yes '").replace("['pay']", "[' pay ',]").into(),
        clean.replace("'https", "\"\"\"\n'https").replace("/billing'", "/billing/'\n\"\"\"").into(),
    ];
    for (index, form) in forms.iter().enumerate() {
        let (_file, builder) = file(form);
        let error = errors_from(builder, &["pay"]).only_error("billing");
        assert_eq!(
            [&error["environment"], &error["tags"]["app.note"]],
            ["zürich", "True"],
            "form {index}"
        );
    }
}

#[test]
fn sources_combine_in_one_order_whatever_the_order_of_the_calls() {
    with_variables(&[("SENTRY_TAGS", "d=variable")], || {
        let (file, _) = file("tags = { c = 'file', d = 'file' }");
        let section = json!({ "tags": { "b": "section", "c": "section", "d": "section" } });
        let builder =
            from_env().config_file(file.path()).config(serde_json::from_value(section).unwrap());
        let builder =
            ["a", "b", "c", "d"].iter().fold(builder, |builder, key| builder.tag(*key, "code"));

        let error = errors_from(builder.fallback(dsn("app")), &["main"]).only_error("app");

        assert_eq!(
            ["a", "b", "c", "d"].map(|key| &error["tags"][key]),
            ["code", "section", "file", "variable"]
        );
    });
}

#[test]
fn sentry_config_names_a_file_that_overrides_the_one_in_code() {
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/sentry_config.toml");
    with_variables(
        &[("SENTRY_CONFIG", &format!("'{path}'\n")), ("SENTRY_DIST", "variable")],
        || {
            std::fs::write(path, "release = 'named'\ndist = 'named'").unwrap();
            let (_file, builder) = file(format!("release = 'code'\nfallback = '{}'", dsn("app")));
            let error = errors_from(builder.env(), &["main"]).only_error("app");
            assert_eq!([&error["release"], &error["dist"]], ["named", "variable"]);
        },
    );
}

#[test]
fn variables_are_replaced_once_and_only_inside_values() {
    with_variables(&[("SET", "a\"${B}"), ("EMPTY", "")], || {
        let (_file, builder) = file(
            "# ${IN_A_COMMENT}\nsample_rate = '${EMPTY:-100%}'\nenvironment = '${EMPTY}'\n[tags]\n\
             set = '<${SET:-no}>'\nnested = '${UNSET:-${EMPTY:-{x}}}'\nliteral = '$${SET} $5'",
        );
        let error = errors_from(builder.fallback(dsn("app")), &["main"]).only_error("app");
        assert_eq!(
            ["set", "nested", "literal"].map(|key| &error["tags"][key]),
            ["<a\"${B}>", "{x}", "${SET} $5"]
        );
        assert_eq!(error["environment"], "production");
    });
}

#[test]
fn a_mistake_is_refused_with_its_line_and_the_fix() {
    for (line, message) in [
        (
            "trace_sample_rate = 1",
            "`trace_sample_rate`: there is no such key; the nearest is `traces_sample_rate`",
        ),
        ("[route.billing]", "`route`: there is no such key; the nearest is `routes`"),
        ("routes.a.DSN = ''", "route `a`: `DSN`: there is no such key; the nearest is `dsn`"),
        (
            "routes.a.off = ['b']",
            "route `a`: `off`: this belongs at the top level; move it before the first table",
        ),
        (
            "routes.a.debug = true",
            "route `a`: `debug`: this holds for the whole router; set it at the top level, before any table",
        ),
        (
            "routes.a.release = '1'",
            "route `a`: it has no destination; give it a `dsn`, or correct the route's name",
        ),
        (
            "[routes.a]",
            "route `a`: it has no destination; give it a `dsn`, or correct the route's name",
        ),
        ("[[routes]]", "`routes`: takes a table for each route; write `[routes.NAME]`"),
        ("dsn = ''", "`dsn`: only a route has this; put it under `[routes.NAME]` or `[fallback]`"),
        ("sample_rate = 25", "`sample_rate`: `25` is not a rate from 0 to 1; for 25%, write 0.25"),
        ("release = ['1']", "`release`: takes one value, not a list or a table"),
        (
            "release = '${NOT_SET_ANYWHERE}'",
            "`release`: the variable `NOT_SET_ANYWHERE` is not set; set it, or write `${NOT_SET_ANYWHERE:-}` to allow that",
        ),
        (
            "release = '${A:b}'",
            "`release`: `A:b` is not a variable's name; write `${NAME}` or `${NAME:-default}`",
        ),
        (
            r#"spool_dir = "C:\temp""#,
            "`spool_dir`: `C:\\temp` has a control character in it; in a file, put a Windows path in single quotes",
        ),
    ] {
        assert_eq!(
            refusal_of(format!("# Sentry\r\n\r\n{line}\r\n")),
            format!("FILE, line 3: {message}")
        );
    }
}

#[test]
fn a_syntax_error_gives_its_line_and_the_fix_but_not_the_text() {
    for (line, fix) in [
        (
            "sample_rate = 0,5",
            "write a number without commas, and a fraction with a point, as in 0.5",
        ),
        (&format!("fallback = {}", dsn("1")), "put the value in quotes"),
        (&format!("fallback = “{KEY}”"), "replace the curly quotes with straight ones"),
        ("release\u{a0}= '1'", "replace the no-break or invisible space with a plain one"),
        ("```toml", "remove the Markdown fence"),
        ("release = '1',", "remove the comma at the end of the line"),
        (r#"scrub_values = ["regex:\d+"]"#, "put text that has a `\\` in single quotes"),
        (
            "[routes.billing::ledger]",
            "put the route's name in quotes, as in `[routes.\"billing::ledger\"]`",
        ),
    ] {
        let message = refusal_of(format!("# Sentry\n{line}\n"));
        assert!(
            message.starts_with("FILE, line 2: this is not valid TOML: ") && message.ends_with(fix),
            "{message}"
        );
    }
}

#[test]
fn a_legacy_code_page_is_refused_and_not_guessed() {
    assert_eq!(
        refusal_of(b"# Sentry\nenvironment = 'z\xfcrich'\n"),
        "FILE: line 2 is neither UTF-8 nor UTF-16; save the file as UTF-8",
    );
}

#[test]
fn a_file_is_refused_from_one_byte_over_the_limit() {
    let (_file, builder) = file("#".repeat(1 << 20));
    assert!(builder.build().is_ok());
    assert_eq!(
        refusal_of("#".repeat((1 << 20) + 1)),
        "FILE: the file is over 1 MiB, too large for a configuration; check the path",
    );
}

#[test]
fn an_empty_file_is_refused_but_one_of_comments_is_not() {
    for empty in ["", "\u{feff}\r\n"] {
        assert_eq!(
            refusal_of(empty),
            "FILE: the file is empty; if that is meant, put a `#` comment in it"
        );
    }
    let (_file, builder) = file("# Nothing yet");
    assert!(builder.build().is_ok());
}

#[test]
fn a_missing_file_is_an_error() {
    let (file, builder) = file("");
    drop(file);
    assert!(refusal(builder).contains("the configuration file cannot be read"));
}

#[test]
fn deep_nesting_is_refused_without_overflowing_the_stack() {
    for text in [
        format!("off = {}", "[".repeat(100_000)),
        format!("tags{} = 1", ".a".repeat(100_000)),
        format!("release = '{}{}'", "${NOT_SET_ANYWHERE:-".repeat(10_000), "}".repeat(10_000)),
    ] {
        assert!(refusal_of(text).starts_with("FILE"));
    }
}
