//! The outermost exception is the issue's title, for each error crate and each way to log.

use serde_json::Value;
use snafu::ResultExt as _;
use test_support::{FakeSentry, child_command, in_own_process, is_child};
use tracing::error;

use crate::common::{app, only, run, texts};
use crate::fixtures::{bad_number, chain, disk_full, dynamic};
use crate::texts::events;

fn captured(log: impl FnOnce()) -> Value {
    let sentry = FakeSentry::start();
    run(app(&sentry), log);
    only(sentry.project("app").errors())
}

fn root_frames(error: &Value) -> &Value {
    &error["exception"]["values"][0]["stacktrace"]["frames"]
}

#[derive(Debug, thiserror::Error)]
enum ShopError {
    #[error("cannot store the order")]
    Storage(#[from] std::io::Error),
    #[error("no order {id}")]
    NoOrder { id: u32 },
    #[error("bad setting: {0}")]
    Setting(String),
    #[error("the pool timed out")]
    PoolTimedOut,
    #[error(transparent)]
    Unexpected(#[from] anyhow::Error),
}

#[test]
fn thiserror_gives_its_variant_and_text() {
    let storage = ShopError::from(disk_full());
    let cause = "io::Error: disk full: /var";
    assert_eq!(
        chain(&captured(|| error!(error = dynamic(&storage)))),
        [cause, "Storage: cannot store the order"]
    );
    assert_eq!(chain(&captured(|| error!(error = %storage))), ["Error: cannot store the order"]);
    assert_eq!(chain(&captured(|| error!(error = ?storage))), [cause, "Storage: disk full: /var"]);
    for (failure, title) in [
        (ShopError::NoOrder { id: 7 }, "NoOrder: id: 7"),
        (ShopError::Setting("the \"port\" is 0".into()), "Setting: the \"port\" is 0"),
        (ShopError::PoolTimedOut, "PoolTimedOut: pool timed out"),
    ] {
        assert_eq!(chain(&captured(|| error!(error = ?failure))), [title]);
    }
}

#[test]
fn an_anyhow_error_inside_a_variant_keeps_its_causes_with_or_without_a_backtrace() {
    #[derive(Debug)]
    #[expect(dead_code, reason = "the fields are read through `Debug`")]
    struct Retry(anyhow::Error, u32);

    if !is_child() {
        for backtraces in ["0", "1"] {
            let output = child_command().env("RUST_LIB_BACKTRACE", backtraces).output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        }
        return;
    }
    let cause = || anyhow::Error::new(disk_full()).context("saving, at last");
    assert_eq!(
        chain(&captured(|| error!(error = ?ShopError::from(cause())))),
        ["Error: disk full: /var", "Unexpected: saving, at last"]
    );
    assert_eq!(
        chain(&captured(|| error!(error = ?Retry(cause(), 3)))),
        ["Error: disk full: /var", "Retry: saving, at last (3)"]
    );
}

#[derive(Debug, snafu::Snafu)]
#[snafu(display("cannot read the {setting}"))]
struct ReadError {
    setting: String,
    source: std::num::ParseIntError,
    #[snafu(implicit)]
    location: snafu::Location,
}

#[test]
fn snafu_gives_its_type_causes_and_location() {
    let (failure, line) =
        (Err::<(), _>(bad_number()).context(ReadSnafu { setting: "port" }), line!());
    let (failure, cause) = (failure.unwrap_err(), "ParseIntError: invalid digit found in string");
    assert_eq!(
        chain(&captured(|| error!(error = dynamic(&failure)))),
        [cause, "ReadError: cannot read the port"]
    );
    assert_eq!(chain(&captured(|| error!(error = %failure))), ["Error: cannot read the port"]);
    let error = captured(|| error!(error = ?failure));
    assert_eq!(
        chain(&error),
        [cause, "ReadError: invalid digit found in string (setting: \"port\")"]
    );
    assert!(root_frames(&error)[0]["lineno"].as_u64().unwrap().abs_diff(line.into()) <= 1);
    assert_eq!(
        chain(&captured(|| error!(error = %snafu::Report::from_error(failure)))),
        ["Error: invalid digit found in string", "Error: cannot read the port"]
    );
}

fn assert_eyre_is_read() {
    let (failure, line) = (eyre::Report::new(disk_full()), line!());
    let failure = failure.wrap_err("saving");
    let by_debug = captured(|| error!(error = ?failure));
    for error in [&by_debug, &captured(|| error!(error = %failure))] {
        assert_eq!(chain(error), ["Error: disk full: /var", "Error: saving"]);
    }
    assert_eq!(
        chain(&captured(|| error!(error = &*failure))),
        ["io::Error: disk full: /var", "Error: saving"]
    );
    let origin = root_frames(&by_debug).as_array().unwrap().last().unwrap();
    assert!(origin["abs_path"].as_str().unwrap().ends_with("titles.rs"), "{origin}");
    assert_eq!(origin["lineno"], line);
    assert!(!by_debug.to_string().contains("\\u001b"));
}

#[test]
fn eyre_keeps_its_place_of_origin() {
    assert_eyre_is_read();
}

#[test]
fn color_eyre_gives_its_chain_and_origin_without_colours_or_advice() {
    in_own_process(|| {
        color_eyre::install().unwrap();
        assert_eyre_is_read();
        let advised = color_eyre::Section::suggestion(eyre::eyre!("no disk"), "buy one");
        assert_eq!(chain(&captured(|| error!(error = ?advised))), ["Error: no disk"]);
    });
}

#[test]
fn color_eyres_backtrace_shows_where_the_root_cause_arose() {
    #[inline(never)]
    fn read() -> eyre::Result<()> {
        Err(disk_full())?
    }
    if !is_child() {
        let output = child_command().env("RUST_LIB_BACKTRACE", "1").output().unwrap();
        return assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    }
    color_eyre::install().unwrap();
    let error = captured(|| error!(error = ?read().unwrap_err()));
    assert_eq!(chain(&error), ["Error: disk full: /var"]);
    let functions = texts(root_frames(&error), "function");
    assert!(functions.last().unwrap().ends_with("::read"), "{functions:?}");
}

#[test]
fn the_debug_output_of_common_errors_becomes_a_title() {
    let cases = [
        (
            r#"?Os { code: 2, kind: NotFound, message: "No such file" }"#,
            "io::Error: No such file (os error 2)",
        ),
        (
            r#"?Error("expected value", line: 1, column: 2)"#,
            "Error: expected value (line: 1, column: 2)",
        ),
        (
            r#"?Status { code: NotFound, message: "no cart", source: None }"#,
            "Status: no cart (code: NotFound)",
        ),
        (
            "?reqwest::Error { kind: Request, source: Io(Kind(TimedOut)) }",
            "reqwest::Error: timed out (kind: Request)",
        ),
        ("?Queue {\n    message: \"sealed\",\n    depth: 3,\n}", "Queue: sealed (depth: 3)"),
        ("?NotFound(UserId(7))", "NotFound: UserId(7)"),
        (r#"?BadToken("a1b2c3d4e5")"#, r#"BadToken: "[Filtered]""#),
        (
            r#"?Login { password: "a b", user: "ada" }"#,
            r#"Login: password: "[Filtered]", user: "ada""#,
        ),
        ("?cannot save\n\nCaused by:\n\tno pool\nCaused by:\n\tno route\n", "Error: cannot save"),
        ("%Sum(a, b) is not defined", "Error: Sum(a, b) is not defined"),
        ("%\x1b[1;31mno linker\x1b[0m", "Error: no linker"),
    ];
    for (event, (_, title)) in events(&cases.map(|case| case.0)).iter().zip(cases) {
        assert_eq!(chain(event).last().unwrap(), title);
    }
}
