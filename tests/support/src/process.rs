//! Runs a test again in a process of its own, where it may set a global subscriber, change the
//! environment, panic or exit.

use std::process::Command;

const CHILD: &str = "TEST_SUPPORT_CHILD";

/// Whether this process was started by [`child_command`].
pub fn is_child() -> bool {
    std::env::var_os(CHILD).is_some()
}

/// A command that runs only the calling test. It inherits no variable for Sentry, proxies, logging or
/// backtraces. The standard panic hook takes more stack and heap to print one than some tests allow.
pub fn child_command() -> Command {
    let test = std::thread::current().name().expect("called on a test's thread").to_owned();
    let mut command = Command::new(std::env::current_exe().expect("the test binary's path"));
    command.args([&test, "--exact", "--nocapture", "--include-ignored"]).env(CHILD, "1");
    for (name, _) in std::env::vars_os() {
        let upper = name.to_string_lossy().to_uppercase();
        let is_rusts = ["RUST_LOG", "RUST_BACKTRACE", "RUST_LIB_BACKTRACE"].contains(&&*upper);
        if upper.starts_with("SENTRY_") || upper.ends_with("_PROXY") || is_rusts {
            command.env_remove(name);
        }
    }
    command
}

/// Runs `body` in a child process and fails if it does. Returns the child's standard error in the
/// parent, and `None` in the child.
pub fn in_own_process(body: impl FnOnce()) -> Option<String> {
    if is_child() {
        body();
        return None;
    }
    let output = child_command().output().expect("the child starts");
    let stdout = String::from_utf8_lossy(&output.stdout);
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "the child failed: {}\n{stdout}\n{stderr}", output.status);
    assert!(stdout.contains("running 1 test"), "the child ran no test:\n{stdout}");
    Some(stderr)
}
