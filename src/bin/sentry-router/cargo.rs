//! Asks `cargo metadata` which crates a workspace has and which it depends on.
//!
//! A record's target starts with the name of its crate, which need not be that of its package.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use serde_json::Value;

pub(crate) struct Workspace {
    pub(crate) root: PathBuf,
    /// These are the libraries and programs of its members, sorted by package.
    pub(crate) crates: Vec<Crate>,
    /// Examples can log too, but they are not listed and get no route from `init`.
    pub(crate) examples: Vec<Crate>,
    declared_dependencies: Vec<String>,
}

pub(crate) struct Crate {
    pub(crate) name: String,
    pub(crate) package: String,
    /// This is the crate's root file, such as `src/lib.rs`.
    pub(crate) source: PathBuf,
}

impl Workspace {
    /// Finds the workspace around the manifest or the working directory. This needs no network
    /// and writes nothing.
    pub(crate) fn find(manifest: Option<&Path>) -> Result<Self, String> {
        let metadata = metadata(manifest, &["--no-deps"]).map_err(|cause| {
            format!("{cause}\nRun this in a cargo workspace, or name one with --manifest-path.")
        })?;
        let mut packages: Vec<&Value> = list(&metadata["packages"]).collect();
        packages.sort_by_key(|package| text(&package["name"]));
        let crates_of = |wanted: fn(&str) -> bool| {
            packages.iter().flat_map(|package| crates(package, wanted)).collect()
        };
        let dependencies = packages.iter().flat_map(|package| list(&package["dependencies"]));
        Ok(Self {
            root: text(&metadata["workspace_root"]).into(),
            crates: crates_of(|kind| kind == "bin" || is_library(kind)),
            examples: crates_of(|kind| kind == "example"),
            declared_dependencies: dependencies.map(|found| crate_name(&found["name"])).collect(),
        })
    }

    /// Lists the libraries that the members can link, with any features and on any platform.
    /// Cargo downloads those that it does not have yet, unless it is offline.
    pub(crate) fn dependencies(&self, is_offline: bool) -> Result<Vec<Crate>, String> {
        let mut arguments = vec!["--all-features"];
        arguments.extend(is_offline.then_some("--offline"));
        arguments.extend(self.root.join("Cargo.lock").exists().then_some("--locked"));
        let metadata = metadata(Some(&self.root.join("Cargo.toml")), &arguments)?;
        let (packages, nodes) =
            (by_id(&metadata["packages"]), by_id(&metadata["resolve"]["nodes"]));

        let mut waiting: Vec<&str> = list(&metadata["workspace_members"]).map(text).collect();
        let (mut seen, mut found) = (HashSet::new(), Vec::new());
        while let Some(id) = waiting.pop() {
            let (Some(package), Some(node)) = (packages.get(id), nodes.get(id)) else { continue };
            // A procedural macro runs in the compiler, and so do its dependencies.
            let is_macro = crates(package, |kind| kind == "proc-macro").next().is_some();
            if is_macro || !seen.insert(id) {
                continue;
            }
            found.extend(crates(package, is_library));
            // The other kinds are `dev` and `build`, which are not part of the program.
            let linked = list(&node["deps"])
                .filter(|edge| list(&edge["dep_kinds"]).any(|kind| kind["kind"].is_null()));
            waiting.extend(linked.map(|edge| text(&edge["pkg"])));
        }
        Ok(found)
    }

    /// Guesses the dependencies' crate names from their package names, for when cargo cannot
    /// download them.
    pub(crate) fn guessed_dependencies(&self) -> BTreeSet<String> {
        let lock = fs::read_to_string(self.root.join("Cargo.lock")).unwrap_or_default();
        let locked = lock.lines().filter_map(|line| line.strip_prefix("name = "));
        let locked = locked.map(|name| name.trim().trim_matches('"').replace('-', "_"));
        locked.chain(self.declared_dependencies.iter().cloned()).collect()
    }
}

fn metadata(manifest: Option<&Path>, arguments: &[&str]) -> Result<Value, String> {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.args(["metadata", "--format-version=1", "--quiet", "--color=never"]).args(arguments);
    if let Some(manifest) = manifest {
        cargo.arg("--manifest-path").arg(manifest);
    }
    // With no network, cargo's retries would only delay the answer from `Cargo.lock`.
    cargo.env("CARGO_NET_RETRY", env::var_os("CARGO_NET_RETRY").unwrap_or_else(|| "0".into()));
    let output = cargo.output().map_err(|error| format!("cargo cannot be started: {error}"))?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(format!("cargo failed: {}", said.trim().trim_start_matches("error: ")));
    }
    serde_json::from_slice(&output.stdout)
        .map_err(|error| format!("the output of `cargo metadata` is not JSON: {error}"))
}

fn is_library(kind: &str) -> bool {
    matches!(kind, "lib" | "rlib" | "dylib" | "cdylib" | "staticlib")
}

fn crates(package: &Value, wanted: fn(&str) -> bool) -> impl Iterator<Item = Crate> {
    let is_wanted = move |target: &&Value| list(&target["kind"]).map(text).any(wanted);
    list(&package["targets"]).filter(is_wanted).map(|target| Crate {
        name: crate_name(&target["name"]),
        package: text(&package["name"]).to_owned(),
        source: text(&target["src_path"]).into(),
    })
}

fn crate_name(name: &Value) -> String {
    text(name).replace('-', "_")
}

fn by_id(items: &Value) -> HashMap<&str, &Value> {
    list(items).map(|item| (text(&item["id"]), item)).collect()
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
