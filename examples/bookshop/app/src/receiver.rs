//! Stands in for Sentry, so that the service needs no account.

use test_support::{FakeSentry, Reply, Request};

/// Starts a receiver that prints what it is sent, unless a variable names a real one.
pub fn unless_configured() -> Option<FakeSentry> {
    let is_set = |name: &str| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    let is_configured = ["SENTRY_ROUTES", "SENTRY_DSN", "SENTRY_CONFIG"].into_iter().any(is_set);
    (!is_configured).then(|| FakeSentry::replying(|request| (print(request), Reply::OK).1))
}

fn print(Request { project, envelope, .. }: &Request) {
    for error in envelope.items_of("event").map(|item| item.json()) {
        let exception = error["exception"]["values"].as_array().and_then(|chain| chain.last());
        let title = exception.map_or(&error["logentry"]["formatted"], |it| &it["value"]);
        println!("project {project}: error {title}");
    }
    for transaction in envelope.items_of("transaction").map(|item| item.json()) {
        let (name, status) =
            (&transaction["transaction"], &transaction["contexts"]["trace"]["status"]);
        println!("project {project}: transaction {name} is {status}");
    }
}
