//! The route table.

use std::collections::BTreeSet;

use proptest::prelude::*;
use tracing_sentry_router::{Route, Router, crate_route};

use crate::observe::{Sent, dsn, errors_from, log_at, seeded};

/// The documented rule, with no thought for speed.
fn model(entries: &[String], target: &str, module_path: Option<&str>) -> Option<usize> {
    let longest = |path: &str| {
        let path = path.replace('-', "_");
        let strength = |entry: &str| match entry.strip_suffix('*') {
            Some("") => None,
            Some(start) => path.starts_with(start).then_some((start.len(), false)),
            None => (path == entry || path.starts_with(&format!("{entry}::")))
                .then_some((entry.len(), true)),
        };
        let matches = (entries.iter().enumerate())
            .filter_map(|(index, entry)| Some((strength(&entry.replace('-', "_"))?, index)));
        matches.max().map(|(_, index)| index)
    };
    (longest(target).or_else(|| longest(module_path?)))
        .or_else(|| entries.iter().position(|entry| entry == "*"))
}

const PATH: &str = "[aé]([-_]?a)?(::[aé](_a)?){0,2}";

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn the_table_agrees_with_a_naive_model(
        mut entries in prop::collection::vec(prop_oneof![6 => PATH, 3 => "[aé]([-_]a?|::a)?\\*", 1 => "\\*"], 1..8),
        records in prop::collection::vec((PATH, prop::option::of(PATH)), 20),
    ) {
        let mut seen = BTreeSet::new();
        entries.retain(|entry| seen.insert(entry.replace('-', "_")));
        let builder = Router::builder().fallback(dsn("app"));
        let builder = (entries.iter().enumerate())
            .fold(builder, |builder, (index, entry)| builder.route(entry, dsn(&index.to_string())));

        let sent = Sent::by(builder, || {
            for (target, module_path) in &records {
                log_at(log::Level::Error, target, module_path.as_deref());
            }
        });

        let mut expected: Vec<String> = (records.iter())
            .map(|(target, module_path)| match model(&entries, target, module_path.as_deref()) {
                Some(index) => format!("{index}: {target}"),
                None => format!("app: {target}"),
            })
            .collect();
        expected.sort();
        prop_assert_eq!(sent.errors(), expected);
    }
}

#[test]
fn a_glob_import_spelling_owns_the_crate_root_too() {
    let builder = Router::builder().route("billing::*", dsn("billing")).fallback(dsn("app"));

    let sent = errors_from(builder, &["billing", "billing::ledger", "billing_admin"]);

    assert_eq!(
        sent.errors(),
        ["app: billing_admin", "billing: billing", "billing: billing::ledger"]
    );
}

#[test]
fn targets_replace_the_name_and_the_fallback_may_have_some() {
    let builder = Router::builder()
        .route("payments", Route::new(dsn("pay")).targets(["billing", "ledger_*"]))
        .fallback(Route::new(dsn("app")).targets(["billing::public"]));

    let sent = errors_from(builder, &["payments", "billing", "ledger_eu", "billing::public"]);

    assert_eq!(
        sent.errors(),
        ["app: billing::public", "app: payments", "pay: billing", "pay: ledger_eu"]
    );
}

#[test]
fn a_crate_route_has_the_target_and_release_of_the_crate_that_made_it() {
    let builder = Router::builder().release("shop@9").route("library", crate_route!(dsn("lib")));

    let error = Sent::by(builder, || tracing::error!("failed")).only_error("lib");

    assert_eq!(error["release"], concat!("tracing-sentry-router@", env!("CARGO_PKG_VERSION")));
}

#[test]
fn each_of_a_thousand_routes_keeps_its_own_target() {
    let builder =
        (0..1000).fold(Router::builder().scrub_values([r"regex:\w{20}"]), |builder, n| {
            builder.route(
                format!("crate_{n}"),
                Route::new(dsn(&n.to_string())).tag("n", n.to_string()),
            )
        });

    let sent = errors_from(builder, &["crate_1", "crate_10::db", "crate_999", "crate_1000"]);

    assert_eq!(sent.errors(), ["10: crate_10::db", "1: crate_1", "999: crate_999"]);
    assert_eq!(sent.only_error("999")["tags"]["n"], "999");
}
