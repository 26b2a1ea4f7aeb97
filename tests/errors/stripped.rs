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
    let (sentry, mut command) = prepare(how);
    (sentry, command.output().unwrap())
}

fn prepare(how: &str) -> (FakeSentry, Command) {
    let sentry = FakeSentry::start();
    let routes = format!(
        "billing={},search={},{}",
        sentry.dsn("billing"),
        sentry.dsn("search"),
        sentry.dsn("app")
    );
    let variables =
        [("SENTRY_ROUTES", routes.as_str()), ("SENTRY_SHUTDOWN_TIMEOUT", "60s"), ("NO_PROXY", "*")];
    let mut command = Command::new(&*CRASHER);
    command.arg(how).envs(variables);
    (sentry, command)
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

#[test]
#[cfg(target_os = "linux")]
fn a_crash_or_an_aborting_panic_is_one_event_with_addresses() {
    for (how, title) in [
        ("overflow", "SIGSEGV: stack overflow"),
        ("allocation", "SIGABRT: the process aborted"),
        ("panic", "panic: in the application"),
    ] {
        let (sentry, mut command) = prepare(how);
        let status = command.env("SENTRY_CAPTURE_CRASHES", "true").output().unwrap().status;
        assert_eq!(std::os::unix::process::ExitStatusExt::signal(&status), Some(libc::SIGABRT));
        let error = only(sentry.project("app").errors());
        assert_eq!([chain(&error), crumbs(&error)], [[title], ["about to fail"]]);
        assert!(frames(&error).iter().filter(|it| it["instruction_addr"].is_string()).count() > 3);
    }
}

#[test]
#[cfg(unix)]
#[allow(unsafe_code)]
fn sigterm_sends_the_open_request() {
    let (sentry, mut command) = prepare("wait");
    command.envs([("SENTRY_FLUSH_ON_SIGNAL", "true"), ("SENTRY_TRACES_SAMPLE_RATE", "1")]);
    let mut child = command.stdout(std::process::Stdio::piped()).spawn().unwrap();
    std::io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut [0; 6]).unwrap();
    // SAFETY: the process is our child, and has not been waited for.
    unsafe { libc::kill(child.id() as i32, libc::SIGTERM) };
    let status = child.wait().unwrap();
    assert_eq!(std::os::unix::process::ExitStatusExt::signal(&status), Some(libc::SIGTERM));
    let inbox = sentry.project("app");
    assert_eq!((inbox.errors().len(), inbox.transactions().len()), (1, 1));
}
