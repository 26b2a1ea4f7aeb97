//! `sentry-router check`.

use serde_json::json;

use crate::workspace::{Outcome, Repository, dsn};

fn check(repository: &Repository, arguments: &str, routes: &str) -> Outcome {
    repository.run(&format!("check {arguments}"), &[("SENTRY_ROUTES", routes)])
}

#[test]
fn each_crate_is_shown_with_its_route_and_its_modules_that_have_their_own() {
    let routes =
        format!("billing={},billing::ledger=off,acme-*=,shop_admin=inherit,{}", dsn("1"), dsn("2"));
    let shop = Repository::shop();
    assert_eq!(
        check(&shop, "", &routes).exits(0).stdout,
        "\
CRATE              ROUTE            DESTINATION
acme_mail          acme-*           no DSN
acme_pay           acme-*           no DSN
billing            billing          https://sentry.invalid/1
  billing::ledger  billing::ledger  off
shop               fallback         https://sentry.invalid/2
shop_admin         shop_admin       inherit
"
    );
    assert!(!shop.path("Cargo.lock").exists(), "the dependencies were resolved for nothing");
}

#[test]
fn a_route_that_matches_no_crate_fails_and_the_nearest_is_named() {
    let shop = Repository::shop();
    for (typed, meant) in [
        ("bilingg", "billing"),
        ("Billing", "billing"),
        ("biling::ledger", "billing::ledger"),
        ("amce_*", "acme_*"),
        ("acmme_*", "acme_*"),
        ("slqx", "sqlx"),
        ("billing_service", "billing"),
        ("md_5", "md5"),
    ] {
        check(&shop, "", &format!("{typed}=off"))
            .exits(1)
            .says(&format!("`{typed}` matches no crate of the build; did you mean `{meant}`?"));
    }
}

#[test]
fn a_module_that_the_source_lacks_gets_a_note() {
    let shop = Repository::shop();
    shop.write("crates/billing/src/lib.rs", "pub mod ledger;\nconst T: &str = \"billing::audit\";");
    shop.write("crates/billing/src/ledger/mod.rs", "mod r#async {}");
    let present = "billing::ledger=,billing::ledger::async=,billing::led*=,billing::audit=";

    assert_eq!(check(&shop, "", present).exits(0).stderr, "");
    check(&shop, "", "billing::legder=")
        .exits(0)
        .says("no module `legder`; did you mean `ledger`?");
    assert_eq!(check(&shop, "--allow billing::made", "billing::made=").exits(0).stderr, "");
}

#[test]
fn every_target_of_a_route_must_match() {
    let shop = Repository::shop();
    shop.write("sentry.toml", "[routes.pay]\ndsn = ''\ntargets = ['billing', 'acme_pya', '*']");
    let report = shop.run("check --json", &[]).exits(1).json();
    assert_eq!(report["ok"], false);
    assert_eq!(
        report["unmatched"],
        json!([{ "route": "pay", "target": "acme_pya", "nearest": "acme_pay" }])
    );
    assert_eq!(
        report["crates"][2],
        json!({ "name": "billing", "package": "billing-service", "route": "pay",
                "destination": "no DSN", "modules": [] })
    );
}

#[test]
fn a_dependency_counts_if_a_program_can_link_it() {
    let shop = Repository::shop();
    check(&shop, "", "sqlx=inherit,sqlx::query=off,md5=off").exits(0);
    for absent in ["mockery", "shop_macros", "db"] {
        check(&shop, "", &format!("{absent}=off")).exits(1);
    }
}

#[test]
fn plain_targets_pass_only_when_they_are_allowed() {
    let (shop, routes) = (Repository::shop(), "audit=off,audit::login=off,http-log=off,job.*=off");
    check(&shop, "", routes).exits(1).says("pass `--allow 'audit'`");
    check(&shop, "--allow audit", routes).exits(1).says("`http_log`");
    check(&shop, "--allow audit,http-log --allow job.*", routes).exits(0);
}

#[test]
fn with_no_network_the_dependencies_are_taken_from_the_manifests_and_the_lock_file() {
    let app = Repository::empty();
    let lock = "version = 3\n\n[[package]]\nname = \"hyper-util\"\nversion = \"0.1.0\"\n\n\
                [[package]]\nname = \"shop-app\"\nversion = \"0.0.0\"\n";
    app.package(".", "shop-app", "[lib]\nname = 'shop'\n[dependencies]\nsqlx = '0.8'\n[workspace]");
    app.write("Cargo.lock", lock);

    check(&app, "--offline", "sqlx=inherit,hyper_util=off").exits(0).says("run `cargo fetch`");
    check(&app, "--offline", "slqx=inherit").exits(1).says("did you mean `sqlx`?");
    check(&app, "--offline", "shop_app=off").exits(1).says("did you mean `shop`?");
    assert_eq!(app.read("Cargo.lock"), lock);
}

#[test]
fn the_file_is_the_named_one_or_else_that_in_the_workspaces_root() {
    let shop = Repository::shop();
    for name in ["sentry", "variable", "flag"] {
        shop.write(&format!("{name}.toml"), &format!("[routes.{name}]\ndsn = ''\ntargets = '*'"));
    }
    let route = |outcome: Outcome| outcome.exits(0).json()["crates"][0]["route"].clone();
    let variable = [("SENTRY_CONFIG", "variable.toml")];

    assert_eq!(route(shop.run_in("crates/billing/src", "check --json", &[])), "sentry");
    assert_eq!(route(shop.run("check --json", &variable)), "variable");
    assert_eq!(route(shop.run("--json check --config flag.toml", &variable)), "flag");
    let elsewhere = format!("check --json --manifest-path {}", shop.path("Cargo.toml").display());
    assert_eq!(route(Repository::empty().run(&elsewhere, &[])), "sentry");
}

#[test]
fn what_cannot_be_checked_exits_2() {
    let shop = Repository::shop();
    shop.run("check", &[]).exits(2).says("sentry-router init");
    shop.run("check --config absent.toml", &[]).exits(2).says("cannot be read");
    check(&Repository::empty(), "", "a=off").exits(2).says("--manifest-path");

    shop.write("sentry.toml", "\nsample_rate = 25");
    shop.run("check", &[]).exits(2).says("sentry.toml, line 2: `sample_rate`");
    let report = shop.run("check --json", &[]).exits(2).json();
    assert!(report["ok"] == false && report["errors"][0].as_str().unwrap().contains("write 0.25"));
}

#[test]
fn typos_are_found_while_everything_is_switched_off() {
    let variables = [("SENTRY_ROUTES", "bilingg=off"), ("SENTRY_ENABLED", "false")];
    Repository::shop().run("check", &variables).exits(1).says("every route is off");
}
