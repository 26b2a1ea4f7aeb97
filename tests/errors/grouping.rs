//! Equal fingerprints are one issue. `tests/judges/check-bugsink` gives a real server the same cases.

use std::collections::HashSet;
use std::hint::black_box;
use std::panic::catch_unwind;

use test_support::{FakeSentry, in_own_process};
use tracing::{error, instrument};

use crate::common::{app, flush, install, only, run};
use crate::fixtures::{bad_number, disk_full, dynamic};

/// How many issues the errors make, which must not depend on having a stack.
fn issues(log: impl Fn()) -> usize {
    let [with_stack, without] = [true, false].map(|has_stack| {
        let sentry = FakeSentry::start();
        run(app(&sentry).attach_stacktrace(has_stack), &log);
        sentry
            .project("app")
            .errors()
            .iter()
            .map(|error| error["fingerprint"].to_string())
            .collect::<HashSet<_>>()
    });
    assert_eq!(with_stack, without);
    with_stack.len()
}

#[test]
fn unrelated_errors_logged_by_one_helper_are_separate_issues() {
    let report = |error: anyhow::Error| error!(error = ?error, "request failed");
    assert_eq!(
        issues(|| [disk_full().into(), bad_number().into()].into_iter().for_each(report)),
        2
    );
    assert_eq!(
        issues(|| ["cache is cold", "queue is full"].iter().for_each(|text| error!("{text}"))),
        2
    );
    assert_eq!(
        issues(|| ["disk full", "no route"]
            .iter()
            .for_each(|text| error!(error = ?std::io::Error::other(*text)))),
        2
    );
}

#[test]
fn one_error_with_changing_ids_is_one_issue() {
    let ids = [
        "7",
        "1234567",
        "550e8400-e29b-41d4-a716-446655440000",
        "deadbeefcafe",
        "ord_8Fx2",
        "ada@example.com",
        "/tmp/a.txt",
    ];
    assert_eq!(
        issues(|| ids.iter().for_each(
            |id| error!(error = %format_args!("no order {id}"), "lookup of {id} failed")
        )),
        1
    );
    assert_eq!(issues(|| ["ada", "bob"].iter().for_each(|name| error!("no user {name:?}"))), 1);
    assert_eq!(
        issues(|| (1..5)
            .for_each(|count| error!("rows {:?} are locked", (0..count).collect::<Vec<_>>()))),
        1
    );
}

#[test]
fn moving_a_line_does_not_split_an_issue() {
    let before = || error!(error = dynamic(&disk_full()), "save failed");
    let after = || error!(error = dynamic(&disk_full()), "save failed");
    assert_eq!(issues(|| _ = (before(), after())), 1);
}

#[test]
fn the_fingerprint_field_replaces_or_extends_the_grouping() {
    assert_eq!(
        issues(|| ["cold", "full"]
            .iter()
            .for_each(|text| error!(sentry.fingerprint = "cache", "{text}"))),
        1
    );
    assert_eq!(
        issues(|| (1..=3).for_each(|n| error!(
            sentry.fingerprint = format!("{{{{ default }}}}, shard {n}"),
            "stale"
        ))),
        3
    );
}

#[test]
fn an_instrumented_function_can_give_its_error_a_fingerprint_and_level() {
    #[instrument(err, fields(sentry.fingerprint = "storage, write", sentry.level = "fatal"))]
    fn write() -> std::io::Result<()> {
        Err(disk_full())
    }
    let sentry = FakeSentry::start();
    run(app(&sentry), || drop(write()));
    let error = only(sentry.project("app").errors());
    assert_eq!(
        (&error["fingerprint"], &error["level"]),
        (&serde_json::json!(["storage", "write"]), &"fatal".into())
    );
    assert!(error.get("extra").is_none());
}

#[inline(never)]
fn load_cart(is_early: bool) {
    if is_early {
        black_box(None::<u8>).unwrap();
    }
    black_box(None::<u8>).unwrap();
}

#[inline(never)]
fn load_user() {
    black_box(None::<u8>).unwrap();
}

/// The last part of the fingerprint of each of three panics with one message.
fn panic_sites(has_stack: bool) -> Vec<String> {
    let sentry = FakeSentry::start();
    let router = install(app(&sentry).attach_stacktrace(has_stack));
    for work in [|| load_cart(true), || load_cart(false), load_user] {
        assert!(catch_unwind(work).is_err());
        flush(&router);
    }
    let errors = sentry.project("app").errors();
    let parts = |index: usize| errors[index]["fingerprint"].as_array().unwrap();
    assert_eq!(parts(0), parts(1), "the line plays no part");
    (0..3).map(|index| parts(index).last().unwrap().as_str().unwrap().to_owned()).collect()
}

#[test]
fn panics_group_by_their_function_and_never_by_line() {
    in_own_process(|| {
        let expected = ["load_cart", "load_cart", "load_user"];
        assert_eq!(panic_sites(true), expected.map(|name| format!("errors::grouping::{name}")));
    });
}

#[test]
fn panics_without_function_names_group_by_their_file() {
    in_own_process(|| assert_eq!(panic_sites(false), ["tests/errors/grouping.rs"; 3]));
}
