//! Runs `tests/crasher`, built optimised, stripped and with `panic = "abort"`.

use std::path::PathBuf;
use std::process::{Command, Output};
use std::sync::LazyLock;

use test_support::FakeSentry;

use crate::common::{crumbs, only};
use crate::fixtures::{chain, frames};

static CRASHER: LazyLock<PathBuf> = LazyLock::new(|| {
    let build = [
        "build",
        "--quiet",
        "--profile",
        "stripped",
        "-p",
        "crasher",
        "--message-format",
        "json-render-diagnostics",
    ];
    let output = Command::new(env!("CARGO"))
        .args(build)
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let messages =
        serde_json::Deserializer::from_slice(&output.stdout).into_iter::<serde_json::Value>();
    messages
        .filter_map(|message| Some(message.unwrap()["executable"].as_str()?.into()))
        .last()
        .unwrap()
});

fn crash(how: &str) -> (FakeSentry, Output) {
    let sentry = FakeSentry::start();
    let routes = format!(
        "billing={},search={},{}",
        sentry.dsn("billing"),
        sentry.dsn("search"),
        sentry.dsn("app")
    );
    let variables =
        [("SENTRY_ROUTES", routes.as_str()), ("SENTRY_SHUTDOWN_TIMEOUT", "60s"), ("NO_PROXY", "*")];
    (sentry, Command::new(&*CRASHER).arg(how).envs(variables).output().unwrap())
}

#[test]
#[cfg(target_os = "linux")]
fn an_error_has_its_callsite_addresses_and_debug_images() {
    let (sentry, output) = crash("error");
    assert!(output.status.success());
    let error = only(sentry.project("app").errors());
    let (callsite, callers) = frames(&error).split_last().unwrap();
    assert_eq!(callsite["abs_path"], "tests/crasher/src/main.rs");
    let source = include_str!("../crasher/src/main.rs")
        .lines()
        .nth(callsite["lineno"].as_u64().unwrap() as usize - 1);
    assert!(source.unwrap().contains("logged in a stripped build"));

    let images = error["debug_meta"]["images"].as_array().unwrap();
    let program = images
        .iter()
        .find(|image| image["code_file"].as_str().unwrap().ends_with("crasher"))
        .unwrap();
    let number =
        |hex: &serde_json::Value| u64::from_str_radix(&hex.as_str().unwrap()[2..], 16).unwrap();
    let offset =
        number(&callers.last().unwrap()["instruction_addr"]) - number(&program["image_addr"]);
    assert_eq!([&callers[0]["platform"], &callsite["platform"]], ["native", "rust"]);
    assert!(offset < program["image_size"].as_u64().unwrap());
    assert_eq!(program["debug_id"].as_str().unwrap().len(), 36);
}

#[test]
fn a_panic_that_aborts_goes_to_the_crate_of_its_file_and_the_earlier_hook_runs() {
    let (sentry, output) = crash("panic-in-billing");
    assert!(!output.status.success());
    assert_eq!(String::from_utf8_lossy(&output.stderr).trim(), "the earlier hook ran");
    let error = only(sentry.project("billing").errors());
    assert_eq!(chain(&error), ["panic: attempt to divide by zero"]);
    assert_eq!(crumbs(&error), ["about to fail"]);
}

#[test]
fn a_panic_in_another_file_goes_to_the_current_span_else_the_fallback() {
    assert_eq!(
        chain(&only(crash("panic-in-span").0.project("search").errors())),
        ["panic: no index"]
    );
    assert_eq!(
        chain(&only(crash("panic").0.project("app").errors())),
        ["panic: in the application"]
    );
}
