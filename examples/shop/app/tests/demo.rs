//! Runs the demo as the README says to.

use std::process::Command;

use test_support::FakeSentry;

fn run_demo(routes: &str) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_shop"))
        .env_clear()
        .env("SENTRY_ROUTES", routes)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_readme_shows_the_real_output() {
    let without_id = |text: &str| {
        let lines =
            text.lines().map(|line| if line.starts_with("trace ") { "trace" } else { line });
        lines.collect::<Vec<_>>().join("\n")
    };
    let output = run_demo("");
    assert!(output.contains("transaction in billing"), "{output}");
    assert!(
        without_id(include_str!("../../../../README.md")).contains(&without_id(&output)),
        "{output}"
    );
}

#[test]
fn with_routes_set_it_sends_there() {
    let sentry = FakeSentry::start();
    run_demo(&format!(
        "billing={},search={},{}",
        sentry.dsn("b"),
        sentry.dsn("s"),
        sentry.dsn("a")
    ));
    assert_eq!(sentry.project("b").messages(), ["payment failed"]);
    assert_eq!(sentry.project("b").errors()[0]["release"], "billing@2.3.0");
    assert_eq!(sentry.project("s").messages(), ["shard 2 is stale"]);
    assert_eq!(sentry.project("a").messages(), ["order abandoned"]);
}
