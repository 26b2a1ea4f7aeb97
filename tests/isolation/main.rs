//! What must stay apart: requests from each other, and `off` and isolated routes from their host.

#[path = "../common/mod.rs"]
mod common;

mod closed_routes;
mod random_programs;
mod requests;

use test_support::FakeSentry;
use tracing_sentry_router::data::{Attachment, Breadcrumb, User};

/// The host's twin of `partner::set_all`.
fn set_all(marker: &str) {
    tracing_sentry_router::set_tag(marker, "set");
    tracing_sentry_router::set_user(User::default().with_id(marker));
    tracing_sentry_router::set_context(marker, 1);
    tracing_sentry_router::set_flag(marker, true);
    tracing_sentry_router::add_breadcrumb(Breadcrumb::new("host", marker));
    tracing_sentry_router::add_attachment(Attachment::new(marker, "bytes"));
}

fn mentions(sentry: &FakeSentry, project: &str, text: &str) -> bool {
    sentry.project(project).requests.iter().any(|request| request.envelope.mentions(text))
}
