//! The command's arguments, and the text of `--help`.

use std::path::PathBuf;

use clap::{Arg, ArgAction, Command, value_parser};
use tracing::Level;

const SOURCES_AND_EXIT_CODES: &str = "\
The configuration is a TOML file, which the SENTRY_* variables override. The file is the one
named by --config, else by SENTRY_CONFIG, else sentry.toml in the workspace's root.

Exit codes:
  0  All is well
  1  A route matches no crate, a project did not take its test event, or the file already exists
  2  The configuration, the workspace or the arguments cannot be used";

pub(crate) fn command() -> Command {
    let flag = |name: &'static str| Arg::new(name).long(name).action(ArgAction::SetTrue);
    let path = |name: &'static str| {
        Arg::new(name).long(name).value_name("PATH").value_parser(value_parser!(PathBuf))
    };
    let allow = (Arg::new("allow").long("allow").value_name("TARGET"))
        .action(ArgAction::Append)
        .value_delimiter(',')
        .help("Accept a route for this target, such as `audit`, though it is no crate");
    let check = Command::new("check")
        .about("Show each crate's route, and fail if a route matches no crate")
        .args([allow, flag("offline").help("Do not let cargo download dependencies")]);
    let init = Command::new("init").about(
        "Write a first sentry.toml, with a route for each team in CODEOWNERS or each package",
    );
    let explain = Command::new("explain").about("Tell where a record would go, and why").args([
        (Arg::new("target").value_name("TARGET").required(true))
            .help("The record's target, such as `billing::ledger`"),
        (Arg::new("level").value_name("LEVEL").value_parser(value_parser!(Level)))
            .default_value("error")
            .help("One of error, warn, info, debug and trace"),
    ]);
    let verify = Command::new("verify").about("Send a test event to each project");

    let shared = [
        flag("json").help("Print one JSON object"),
        path("config").help("The configuration file"),
        path("manifest-path")
            .help("A Cargo.toml of the workspace, if it is not around this folder"),
    ];
    Command::new("sentry-router")
        .version(env!("CARGO_PKG_VERSION"))
        .about("Writes and checks the routes that send each crate's data to its Sentry project")
        .after_help(SOURCES_AND_EXIT_CODES)
        .subcommand_required(true)
        .arg_required_else_help(true)
        .args(shared.map(|argument| argument.global(true)))
        .subcommands([check, init, explain, verify])
}
