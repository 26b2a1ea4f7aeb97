//! A command for operators: shows and checks the configuration that the environment gives.
//!
//! ```sh
//! export SENTRY_ROUTES='billing=https://KEY@HOST/1,sqlx=inherit'   # or SENTRY_CONFIG=sentry.toml
//! cargo run --example inspect -- routes
//! cargo run --example inspect -- explain billing::ledger warn
//! cargo run --example inspect -- verify
//! ```

use std::error::Error;
use std::process::ExitCode;

use tracing_sentry_router::Router;

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match run(&arguments.iter().map(String::as_str).collect::<Vec<_>>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &[&str]) -> Result<(), Box<dyn Error>> {
    let router = Router::from_env()?;
    match *arguments {
        ["routes"] => println!("{}", router.routes()),
        ["explain", target] => println!("{}", router.explain(target, tracing::Level::ERROR)),
        ["explain", target, level] => println!("{}", router.explain(target, level.parse()?)),
        ["verify"] => {
            let results = router.verify();
            results.iter().for_each(|result| println!("{result}"));
            if results.is_empty() {
                return Err("there is no DSN to verify; set SENTRY_ROUTES or SENTRY_CONFIG".into());
            }
            if results.iter().any(|result| result.result().is_err()) {
                return Err("not every project accepted its test event".into());
            }
        }
        _ => return Err("usage: inspect routes | explain TARGET [LEVEL] | verify".into()),
    }
    Ok(())
}
