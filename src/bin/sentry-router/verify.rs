//! `verify` sends a test event to each project, and reports how each answered.

use serde_json::{Value, json};
use tracing_sentry_router::__cli::Inspection;
use tracing_sentry_router::{ConfigError, Router, Verification};

use crate::output::Report;

pub(crate) fn run(inspection: &Inspection) -> Result<Report, ConfigError> {
    let results = Router::builder().config(inspection.config()).build()?.verify();
    let text = results.iter().map(|result| format!("{result}\n")).collect();
    let projects: Vec<Value> = results.iter().map(as_json).collect();

    let mut report = Report::new(text, json!({ "projects": projects }));
    report.event_ids = results.iter().filter_map(event_id).collect();
    for route in inspection.routes().filter(|route| route.lacks_dsn()) {
        report.note(format!("route `{}` was not tried, as its DSN is empty", route.name()));
    }
    if results.is_empty() {
        report.fail("there is no DSN to verify; set one in the file, SENTRY_ROUTES or SENTRY_DSN");
    } else if report.event_ids.len() < results.len() {
        report.fail("not every project accepted its test event");
    }
    Ok(report)
}

fn event_id(verification: &Verification) -> Option<String> {
    verification.result().ok().map(|id| id.to_string())
}

fn as_json(verification: &Verification) -> Value {
    json!({
        "project": verification.project(),
        "routes": verification.routes().collect::<Vec<_>>(),
        "event_id": event_id(verification),
        "error": verification.result().err().map(ToString::to_string),
    })
}
