//! `init` writes a first configuration file, with a route for each team or each package.

use std::collections::{BTreeMap, HashSet};
use std::error::Error;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::Path;

use serde_json::json;

use crate::cargo::Workspace;
use crate::codeowners::CodeOwners;
use crate::output::{Report, table};

pub(crate) const FILE_NAME: &str = "sentry.toml";

const HEADER: &str = r#"# Says which Sentry project gets each crate's errors, traces and logs.
# The program reads this file if SENTRY_CONFIG or `Builder::config_file` names it.
# Each DSN comes from a variable. While that is unset, its route sends nothing.
# Run `sentry-router check` after you add or rename a crate.

# Uncomment this to send a tenth of the traces.
# traces_sample_rate = 0.1

# The data of a shared dependency can go to the project of the crate that calls it.
# inherit = ["sqlx"]
"#;

const FALLBACK: &str = r#"
# This project gets all that no route above owns.
[fallback]
dsn = "${SENTRY_DSN:-}"
"#;

struct NewRoute<'a> {
    name: String,
    /// The DSN is read from this variable.
    variable: String,
    /// This is the team or the package that the route is for.
    owner: &'a str,
    targets: Vec<&'a str>,
}

pub(crate) fn run(workspace: &Workspace, path: &Path) -> Result<Report, Box<dyn Error>> {
    let codeowners = CodeOwners::find(&workspace.root)?;
    let by_team = codeowners.as_ref().map(|found| routes(workspace, Some(found)));
    let by_team = by_team.filter(|routes| !routes.is_empty());
    let is_by_team = by_team.is_some();
    let routes = by_team.unwrap_or_else(|| routes(workspace, None));

    let shown = path.display().to_string();
    let contents = contents(&routes, is_by_team);
    match File::create_new(path).and_then(|mut file| file.write_all(contents.as_bytes())) {
        Ok(()) => {}
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            let mut report = Report::new(String::new(), json!({ "file": shown }));
            report.fail(format!(
                "{shown} already exists; move it away, or name another file with --config"
            ));
            return Ok(report);
        }
        Err(error) => return Err(format!("{shown} cannot be written: {error}").into()),
    }

    let mut rows = vec![["ROUTE", "DSN VARIABLE", "CRATES"].map(str::to_owned)];
    rows.extend(routes.iter().map(|r| [r.name.clone(), r.variable.clone(), r.targets.join(", ")]));
    rows.push(["fallback", "SENTRY_DSN", "(all others)"].map(str::to_owned));
    let text = format!(
        "Wrote {shown}.\n\n{}\nSet these variables, and name the file in SENTRY_CONFIG when the program runs.",
        table(&rows)
    );
    let routes: Vec<_> = (routes.iter())
        .map(|r| json!({ "name": r.name, "variable": r.variable, "targets": r.targets }))
        .collect();
    let mut report = Report::new(text, json!({ "file": shown, "routes": routes }));
    if let Some(CodeOwners { path, .. }) = &codeowners {
        report.note(match is_by_team {
            true => format!("the teams are from {}", path.display()),
            false => {
                format!("{} gives no crate an owner, so each package has a route", path.display())
            }
        });
    }
    Ok(report)
}

/// Groups the crates by team, or without `codeowners` by package. A crate that no team owns is left
/// to the fallback.
fn routes<'a>(workspace: &'a Workspace, codeowners: Option<&'a CodeOwners>) -> Vec<NewRoute<'a>> {
    let mut by_owner: BTreeMap<String, (&str, Vec<&str>)> = BTreeMap::new();
    // Two crates may have one name, but a target may be in only one route.
    let mut taken_targets = HashSet::new();
    for found in &workspace.crates {
        // The root file decides, because a rule for every `Cargo.toml` is about dependencies.
        let owner = codeowners.map_or(Some(&*found.package), |all| all.owner_of(&found.source));
        if let Some(owner) = owner
            && taken_targets.insert(&found.name)
        {
            let (_, targets) = by_owner.entry(owner.to_lowercase()).or_insert((owner, Vec::new()));
            targets.push(&found.name);
        }
    }
    let mut taken_names = HashSet::from(["fallback", "off"].map(str::to_owned));
    let route = |(owner, targets)| {
        let short = short_name(owner);
        let mut name = short.clone();
        for number in 2.. {
            if taken_names.insert(name.clone()) {
                break;
            }
            name = format!("{short}_{number}");
        }
        // A shell's variable cannot start with a digit.
        let start = if name.starts_with(|c: char| c.is_ascii_digit()) { "_" } else { "" };
        let variable = format!("{start}{}_SENTRY_DSN", name.to_uppercase());
        NewRoute { name, variable, owner, targets }
    };
    by_owner.into_values().map(route).collect()
}

/// Makes `pay_core` of `@acme/Pay-Core`, `pay-core@example.com` or `pay-core`. Such a name needs no
/// quotes in TOML, and a variable can spell it.
fn short_name(owner: &str) -> String {
    let name = owner.trim_start_matches('@').split('@').next().unwrap_or_default();
    let name = name.rsplit('/').next().unwrap_or_default().to_ascii_lowercase();
    let words = name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    Some(words.collect::<Vec<_>>().join("_"))
        .filter(|name| !name.is_empty())
        .unwrap_or("team".into())
}

fn contents(routes: &[NewRoute<'_>], is_by_team: bool) -> String {
    let mut contents = HEADER.to_owned();
    for NewRoute { name, variable, owner, targets } in routes {
        contents += "\n";
        if is_by_team {
            contents += &format!("# {} owns these crates.\n", owner.replace(char::is_control, ""));
        }
        let targets = targets.join("\", \"");
        contents +=
            &format!("[routes.{name}]\ndsn = \"${{{variable}:-}}\"\ntargets = [\"{targets}\"]\n");
    }
    contents + FALLBACK
}
