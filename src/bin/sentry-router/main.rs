//! The `sentry-router` command, which writes and checks the routes of a workspace.
//!
//! Arguments, the configuration and `cargo metadata` come in. Each subcommand returns one
//! [`Report`], which `output.rs` prints as text or JSON. No other file here prints, so that one
//! alone keeps keys out of the output. Only `verify` sends anything to Sentry.
//!
//! Start with [`run`] below, and then read the file named for a subcommand. `cargo.rs` finds the
//! crates, `modules.rs` their modules, and `codeowners.rs` their teams.

mod arguments;
mod cargo;
mod check;
mod codeowners;
mod explain;
mod init;
mod modules;
mod output;
mod verify;

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::ArgMatches;
use tracing_sentry_router::__cli::{Inspection, config_path};

use self::cargo::Workspace;
use self::output::Report;

fn main() -> ExitCode {
    match arguments::command().try_get_matches() {
        Ok(arguments) => output::print(run(&arguments), arguments.get_flag("json")),
        Err(usage) => output::print_usage(&usage),
    }
}

fn run(arguments: &ArgMatches) -> Result<Report, Box<dyn Error>> {
    let (subcommand, arguments) = arguments.subcommand().ok_or("a subcommand is needed")?;
    let manifest = arguments.get_one::<PathBuf>("manifest-path");
    let named_file = arguments.get_one::<PathBuf>("config").cloned();
    let workspace = || Workspace::find(manifest.map(PathBuf::as_path));
    if subcommand == "init" {
        let workspace = workspace()?;
        let path = named_file.unwrap_or_else(|| workspace.root.join(init::FILE_NAME));
        return init::run(&workspace, &path);
    }

    // `explain` and `verify` also run on servers, which have neither a workspace nor cargo.
    let named_file = named_file.or_else(config_path);
    let workspace = match subcommand {
        "check" => Some(workspace()?),
        _ if named_file.is_some() => None,
        _ if manifest.is_some() => Some(workspace()?),
        _ => workspace().ok(),
    };
    let file = named_file.or_else(|| {
        let folders = workspace.iter().map(|found| found.root.clone()).chain([PathBuf::new()]);
        folders.map(|folder| folder.join(init::FILE_NAME)).find(|path| path.exists())
    });
    let inspection = Inspection::read(file.as_deref())?;

    let mut report = match (subcommand, &workspace) {
        ("check", Some(workspace)) => {
            let allowed = arguments.get_many::<String>("allow").unwrap_or_default();
            let allowed: Vec<&str> = allowed.map(String::as_str).collect();
            check::run(&inspection, workspace, &allowed, arguments.get_flag("offline"))?
        }
        ("explain", _) => {
            let target = arguments.get_one::<String>("target").ok_or("a target is needed")?;
            let level = arguments.get_one("level").ok_or("a level is needed")?;
            explain::run(&inspection, target, *level)?
        }
        _ => verify::run(&inspection)?,
    };
    report.set_source(file.as_deref());
    if !inspection.is_enabled() {
        report.note("every route is off, by SENTRY_ENABLED or the file's top-level `enabled`");
    }
    Ok(report)
}
