//! `check` shows each crate's route, and finds the routes that match no crate.
//!
//! Such a route is nearly always a typo, which sends the crate's data to the fallback in silence.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tracing_sentry_router::__cli::{InspectedRoute, Inspection, nearest};

use crate::cargo::{Crate, Workspace};
use crate::modules::SourceText;
use crate::output::{Report, table};

pub(crate) fn run(
    inspection: &Inspection,
    workspace: &Workspace,
    allowed: &[&str],
    is_offline: bool,
) -> Result<Report, String> {
    if inspection.routes().next().is_none() {
        return Err("there are no routes to check; write a file with `sentry-router init`, \
                    or set SENTRY_CONFIG or SENTRY_ROUTES"
            .to_owned());
    }
    let mut crates: Vec<&Crate> = workspace.crates.iter().chain(&workspace.examples).collect();
    let mut names: BTreeSet<String> = crates.iter().map(|found| found.name.clone()).collect();
    names.extend(allowed.iter().map(|target| target.trim().replace('-', "_")));

    let mut unmatched: Vec<(InspectedRoute<'_>, &str)> = (inspection.routes())
        .flat_map(|route| route.targets().iter().map(move |entry| (route, entry.as_str())))
        .collect();
    unmatched.retain(|(_, entry)| !matches_any(entry, &names));
    // Listing the dependencies may take a download, so it waits until a route needs them.
    let dependencies =
        if unmatched.is_empty() { Ok(Vec::new()) } else { workspace.dependencies(is_offline) };
    match &dependencies {
        Ok(found) => {
            names.extend(found.iter().map(|found| found.name.clone()));
            crates.extend(found);
        }
        Err(_) => {
            // A member's crates are known, so its package's name must not pass for one.
            let is_member = |name: &String| crates.iter().any(|found| is_package(found, name));
            names.extend(workspace.guessed_dependencies().into_iter().filter(|n| !is_member(n)));
        }
    }
    unmatched.retain(|(_, entry)| !matches_any(entry, &names));

    let hints: Vec<_> =
        unmatched.iter().map(|(_, entry)| meant_entry(entry, &crates, &names)).collect();
    let (text, mut json) = listing(inspection, workspace);
    json["unmatched"] = (unmatched.iter().zip(&hints))
        .map(|((route, entry), hint)| json!({ "route": route.name(), "target": entry, "nearest": hint }))
        .collect();
    let mut report = Report::new(text, json);
    if let Err(cause) = &dependencies {
        let cause = cause.lines().next().unwrap_or_default();
        report.note(format!(
            "dependencies are known only by their package names in Cargo.toml and Cargo.lock; \
             for their crates' names, run `cargo fetch` first ({cause})"
        ));
    }
    for ((route, entry), hint) in unmatched.iter().zip(hints) {
        let fix = match hint {
            Some(hint) => format!("did you mean `{hint}`?"),
            None => format!("correct it, or if it is a plain target, pass `--allow '{entry}'`"),
        };
        let route = route.name();
        report.fail(format!("route `{route}`: `{entry}` matches no crate of the build; {fix}"));
    }
    note_missing_modules(inspection, workspace, &names, &mut report);
    Ok(report)
}

fn note_missing_modules(
    inspection: &Inspection,
    workspace: &Workspace,
    allowed: &BTreeSet<String>,
    report: &mut Report,
) {
    let entries = inspection.routes().flat_map(InspectedRoute::targets);
    for entry in entries.filter(|entry| entry.contains("::") && !allowed.contains(*entry)) {
        let (name, _) = split_entry(entry);
        let Some(found) = workspace.crates.iter().find(|found| found.name == name) else {
            continue;
        };
        if let Some((module, meant)) = SourceText::read(&found.source).missing_module(entry) {
            let hint = meant.map(|meant| format!("; did you mean `{meant}`?")).unwrap_or_default();
            report.note(format!("`{entry}`: `{name}` seems to have no module `{module}`{hint}"));
        }
    }
}

/// Splits a table entry into the part that names crates and the rest, which is a `*` or modules.
fn split_entry(entry: &str) -> (&str, &str) {
    entry.split_at(entry.find("::").or(entry.find('*')).unwrap_or(entry.len()))
}

/// The names are those of crates, and the targets that `--allow` gave.
fn matches_any(entry: &str, names: &BTreeSet<String>) -> bool {
    match split_entry(entry) {
        (prefix, "*") => names.iter().any(|name| name.starts_with(prefix)),
        (name, _) => names.contains(name) || names.contains(entry),
    }
}

fn is_package(found: &Crate, name: &str) -> bool {
    found.package.replace('-', "_") == name
}

/// Finds the entry that was probably meant, if any is near enough to be worth naming.
fn meant_entry(entry: &str, crates: &[&Crate], names: &BTreeSet<String>) -> Option<String> {
    let (typed, rest) = split_entry(entry);
    if let Some(found) = crates.iter().find(|found| is_package(found, typed)) {
        return Some(format!("{}{rest}", found.name));
    }
    // Of two names that are equally near, the first wins, and the workspace's own come first.
    let all = crates.iter().map(|found| &found.name).chain(names).map(String::as_str);
    let candidates = match rest {
        "*" => all.flat_map(|name| prefixes_near(name, typed.len())).collect(),
        _ => all.collect(),
    };
    nearest(typed, candidates).map(|name| format!("{name}{rest}"))
}

/// Lists the families that a crate is in: those that end at a `_`, then that of the typed length.
fn prefixes_near(name: &str, length: usize) -> impl Iterator<Item = &str> {
    let ends = name.match_indices('_').map(|(at, _)| at + 1).chain([length.min(name.len())]);
    ends.filter_map(|end| name.get(..end))
}

/// Lists each crate with its route, followed by those of its modules that have an entry.
fn listing(inspection: &Inspection, workspace: &Workspace) -> (String, Value) {
    let mut rows = vec![["CRATE", "ROUTE", "DESTINATION"].map(str::to_owned)];
    let mut add_row = |target: &str, route: Option<InspectedRoute<'_>>| {
        let name = route.map(InspectedRoute::name);
        let destination = route.map(InspectedRoute::destination);
        let json = json!({ "name": target.trim(), "route": name, "destination": destination });
        let destination = destination.unwrap_or_else(|| "not collected".to_owned());
        rows.push([target.to_owned(), name.unwrap_or("-").to_owned(), destination]);
        json
    };
    let (mut crates, mut listed) = (Vec::new(), BTreeSet::new());
    for found in workspace.crates.iter().filter(|found| listed.insert(&found.name)) {
        let mut json = add_row(&found.name, inspection.route_of(&found.name));
        let mut modules = Vec::new();
        for route in inspection.routes() {
            for entry in route.targets() {
                let (name, rest) = split_entry(entry);
                if name == found.name && rest.starts_with("::") {
                    modules.push(add_row(&format!("  {entry}"), Some(route)));
                }
            }
        }
        json["package"] = json!(found.package);
        json["modules"] = json!(modules);
        crates.push(json);
    }
    let routes = inspection.routes().map(|route| {
        json!({ "name": route.name(), "targets": route.targets(), "destination": route.destination() })
    });
    (table(&rows), json!({ "crates": crates, "routes": routes.collect::<Vec<_>>() }))
}
