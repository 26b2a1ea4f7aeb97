//! Writes a workspace to a temporary folder, and runs the command in it.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use serde_json::Value;
use tempfile::TempDir;

pub const KEY: &str = "5ec2e75ec2e75ec2e75ec2e75ec2e7ab";

/// The DSN of a project that no test sends to.
pub fn dsn(project: &str) -> String {
    format!("https://{KEY}@sentry.invalid/{project}")
}

pub struct Repository(TempDir);

#[derive(Debug)]
pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Repository {
    pub fn empty() -> Self {
        let repository = Self(TempDir::new().unwrap());
        repository.write(".git/HEAD", "");
        repository
    }

    /// A workspace with the crates `acme_mail`, `acme_pay`, `billing`, `shop` and `shop_admin`. It
    /// links `sqlx`, and through it `md5`, and has `mockery` only for its tests.
    pub fn shop() -> Self {
        let shop = Self::empty();
        shop.write("Cargo.toml", "[workspace]\nmembers = ['crates/*']\nexclude = ['vendor']\n");
        shop.package("crates/acme-mail", "acme-mail", "");
        shop.package("crates/acme-pay", "acme-pay", "");
        shop.package("crates/macros", "shop-macros", "[lib]\nproc-macro = true");
        shop.package(
            "crates/billing",
            "billing-service",
            "[lib]\nname = 'billing'\n\
             [dependencies]\ndb = { package = 'sqlx', path = '../../vendor/sqlx', optional = true }\n\
             [dev-dependencies]\nmockery = { path = '../../vendor/mockery' }",
        );
        shop.package("crates/shop", "shop", "");
        shop.write("crates/shop/src/main.rs", "").write("crates/shop/src/bin/shop-admin.rs", "");
        shop.package("vendor/sqlx", "sqlx", "[dependencies]\nmd-5 = { path = '../md-5' }");
        shop.package("vendor/md-5", "md-5", "[lib]\nname = 'md5'");
        shop.package("vendor/mockery", "mockery", "");
        shop
    }

    pub fn package(&self, folder: &str, name: &str, rest: &str) -> &Self {
        let manifest = format!("[package]\nname = '{name}'\nedition = '2021'\n{rest}\n");
        self.write(&format!("{folder}/Cargo.toml"), &manifest);
        self.write(&format!("{folder}/src/lib.rs"), "")
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    pub fn write(&self, path: &str, contents: &str) -> &Self {
        fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        fs::write(self.path(path), contents).unwrap();
        self
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap()
    }

    pub fn run(&self, arguments: &str, variables: &[(&str, &str)]) -> Outcome {
        self.run_in("", arguments, variables)
    }

    /// Cargo is kept offline, with an empty cache. No output may ever show the key.
    pub fn run_in(&self, folder: &str, arguments: &str, variables: &[(&str, &str)]) -> Outcome {
        let is_needed = |name: &str| {
            matches!(name, "PATH" | "HOME" | "SYSTEMROOT" | "CARGO") || name.starts_with("RUSTUP_")
        };
        let output = Command::new(env!("CARGO_BIN_EXE_sentry-router"))
            .args(arguments.split_whitespace())
            .current_dir(self.path(folder))
            .env_clear()
            .envs(env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_needed)))
            .env("CARGO_HOME", self.path(".cargo-home"))
            .env("CARGO_NET_OFFLINE", "true")
            .envs(variables.iter().copied())
            .output()
            .unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|o| String::from_utf8(o).unwrap());
        let outcome = Outcome { code: output.status.code().unwrap(), stdout, stderr };
        assert!(!format!("{outcome:?}").contains(&KEY[..8]), "the key is shown: {outcome:?}");
        outcome
    }
}

impl Outcome {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{self:#?}");
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "expected {text:?} in {self:#?}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}
