//! `sentry-router init`.

use serde_json::json;

use crate::workspace::{Repository, dsn};

/// Runs `init` and then `check`, and gives `crate=route` for each crate.
fn routes_after_init(repository: &Repository, folder: &str) -> String {
    repository.run_in(folder, "init", &[]).exits(0);
    let report = repository.run_in(folder, "check --json", &[]).exits(0).json();
    let pairs = report["crates"].as_array().unwrap().iter().map(|found| {
        format!("{}={}", found["name"].as_str().unwrap(), found["route"].as_str().unwrap())
    });
    pairs.collect::<Vec<_>>().join(" ")
}

#[test]
fn without_codeowners_each_package_gets_a_route_that_passes_with_no_variable_set() {
    assert_eq!(
        routes_after_init(&Repository::shop(), "crates/billing"),
        "acme_mail=acme_mail acme_pay=acme_pay billing=billing_service shop=shop shop_admin=shop"
    );
}

#[test]
fn the_variables_that_init_names_give_the_routes_their_projects() {
    let shop = Repository::shop();
    shop.write("CODEOWNERS", "/crates/billing/ @acme/Pay-Core");

    let report = shop.run("init --json", &[]).exits(0).json();

    let route =
        json!({ "name": "pay_core", "variable": "PAY_CORE_SENTRY_DSN", "targets": ["billing"] });
    assert_eq!(report["routes"], json!([route]));
    for variable in ["PAY_CORE_SENTRY_DSN", "SENTRY_DSN__PAY_CORE"] {
        let variables = [(variable, &*dsn("1")), ("SENTRY_DSN", &dsn("2"))];
        let crates = &shop.run("check --json", &variables).exits(0).json()["crates"];
        assert_eq!(
            [&crates[2]["destination"], &crates[3]["destination"]],
            ["https://sentry.invalid/1", "https://sentry.invalid/2"]
        );
    }
}

#[test]
fn the_last_rule_that_matches_gives_a_crate_its_team() {
    let shop = Repository::shop();
    shop.write(
        ".github/CODEOWNERS",
        "\u{feff}* @acme/platform\r\n\
         # The first team counts.\r\n\
         /crates/acme-*/ @lead @acme/payments @acme/platform # not @acme/mail\r\n\
         billing @ACME/Payments\r\n\
         /crates/acme-mail/\r\n\
         **/bin/*.rs ops@example.com\r\n\
         Cargo.toml @acme/dependencies\r\n",
    );
    assert_eq!(
        routes_after_init(&shop, ""),
        "acme_mail=fallback acme_pay=payments billing=payments shop=platform shop_admin=ops"
    );
}

#[test]
fn patterns_match_as_they_do_on_the_code_hosts() {
    let owning = [
        "*",
        "**",
        "*.rs",
        "/",
        "my\\ crates",
        "/my\\ crates/",
        "my*/pay",
        "/**/pay/",
        "pay/",
        "p?y",
        "[op]ay/",
        "/*/pay/**",
        "**/src/*",
        "/*/*/",
        "/my*/**/lib.rs",
    ];
    let others = [
        "/pay/", "pa", "ay/", "/*", "/my*/*", "pay/src", "lib.rs/", "*.r", "PAY", "[!p]ay/",
        "[z-a]x",
    ];
    let repository = Repository::empty();
    repository.write("Cargo.toml", "[workspace]\nmembers = ['my crates/pay']");
    repository.package("my crates/pay", "pay", "");
    for (patterns, route) in [(&owning[..], "team"), (&others[..], "rest")] {
        for pattern in patterns {
            repository.write("CODEOWNERS", &format!("* @acme/rest\n{pattern} @acme/team\n"));
            let report = repository.run("init --json", &[]).exits(0).json();
            assert_eq!(report["routes"][0]["name"], route, "{pattern}");
            std::fs::remove_file(repository.path("sentry.toml")).unwrap();
        }
    }
}

#[test]
fn codeowners_is_found_in_its_usual_places_above_a_nested_workspace() {
    for folder in [".github", ".", "docs", ".gitlab", ".bitbucket"] {
        let repository = Repository::empty();
        repository.package("backend", "api", "[workspace]");
        repository
            .write(&format!("{folder}/CODEOWNERS"), "/backend/ @acme/server\n/src/ @acme/web");
        assert_eq!(routes_after_init(&repository, "backend"), "api=server", "{folder}");
    }
}

#[test]
fn a_gitlab_section_gives_its_owners_to_the_patterns_that_have_none() {
    let shop = Repository::shop();
    shop.write(
        ".gitlab/CODEOWNERS",
        "[Money matters][2] @acme/eng/payments\n/crates/acme-*/\n!/crates/acme-mail/\n\
         /crates/billing/ @acme/ledger\n^[Store] @acme/store\n/crates/shop/\n",
    );
    assert_eq!(
        routes_after_init(&shop, ""),
        "acme_mail=fallback acme_pay=payments billing=ledger shop=store shop_admin=store"
    );
}

#[test]
fn names_that_clash_or_are_reserved_still_give_a_valid_file() {
    let shop = Repository::shop();
    shop.write("crates/acme-pay/src/bin/shop-admin.rs", "");
    shop.write("CODEOWNERS", "* @a/core\nacme-pay @b/core\nacme-mail @a/fallback\nbilling @a/3ds");
    assert_eq!(
        routes_after_init(&shop, ""),
        "acme_mail=fallback_2 acme_pay=core_2 shop_admin=core_2 billing=3ds shop=core"
    );
}

#[test]
fn a_codeowners_file_that_owns_no_crate_leaves_a_route_for_each_package() {
    let shop = Repository::shop();
    shop.write("CODEOWNERS", "/docs/ @acme/writers");
    assert!(routes_after_init(&shop, "").contains("billing=billing_service"));
}

#[test]
fn nothing_is_overwritten() {
    let shop = Repository::shop();
    shop.write("sentry.toml", "# mine");
    shop.run("init", &[]).exits(1).says("already exists");
    shop.run("init --config other.toml", &[]).exits(0);
    assert_eq!(shop.read("sentry.toml"), "# mine");
    assert!(shop.read("other.toml").contains("[routes.shop]"));
}
