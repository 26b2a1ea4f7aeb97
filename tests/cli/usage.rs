//! Help, mistaken arguments, and keys in the wrong place.

use crate::workspace::{KEY, Repository, dsn};

#[test]
fn help_names_the_subcommands_and_the_exit_codes() {
    let folder = Repository::empty();
    let help = folder.run("--help", &[]).exits(0).stdout;
    for word in ["check", "init", "explain", "verify", "--json", "Exit codes"] {
        assert!(help.contains(word), "{help}");
    }
    assert!(folder.run("check --help", &[]).exits(0).stdout.contains("--allow <TARGET>"));
    folder.run("", &[]).exits(2).says("Usage");
    folder.run("explain billing loud", &[]).exits(2).says("'loud'");
}

/// `Repository::run` fails if any output has the key in it.
#[test]
fn a_key_is_hidden_wherever_it_was_pasted() {
    let (shop, dsn) = (Repository::shop(), dsn("1"));
    let misplaced = format!("{KEY}=off,billing=https://1@sentry.invalid/{KEY}");
    for json in ["", "--json"] {
        for (arguments, routes, code) in [
            (format!("verify {dsn}"), "", 2),
            (format!("explain {dsn}"), "", 0),
            (format!("explain billing {KEY}"), "", 2),
            (format!("check --config {dsn}"), "", 2),
            (format!("check --manifest-path {dsn}"), "", 2),
            (format!("init --config {dsn}"), "", 2),
            ("check".to_owned(), &misplaced, 1),
            ("explain billing".to_owned(), &misplaced, 0),
            ("check".to_owned(), &dsn.replace('@', ""), 2),
        ] {
            shop.run(&format!("{arguments} {json}"), &[("SENTRY_ROUTES", routes)]).exits(code);
        }
    }
}
