//! Cron check-ins, for spans with a `sentry.monitor` field.

use std::time::Duration;

use super::Client;
use crate::context::{Fields, Role};
use crate::protocol::limits::cut_copy;
use crate::protocol::{CheckIn, EventId, Schedule, TraceId};
use crate::sys::diagnostics::WarnOnce;

/// Sentry keeps this many characters of a slug.
const MAX_SLUG: usize = 50;

/// The run that a span's fields describe, if they name a monitor.
pub(crate) fn check_in(fields: &Fields, trace_id: TraceId) -> Option<CheckIn> {
    static BAD_SCHEDULE: WarnOnce = WarnOnce::new();
    let slug = fields.text(Role::Monitor).map(str::trim).filter(|slug| !slug.is_empty())?;
    let schedule = fields.text(Role::Schedule).and_then(|text| {
        Schedule::parse(text).or_else(|| {
            BAD_SCHEDULE.warn(format_args!(
                "monitor `{slug}` checks in without its schedule `{text}`; \
                 write a crontab such as `30 2 * * *` or an interval such as `2 hours`"
            ));
            None
        })
    });
    let timezone = fields.text(Role::Timezone).map(|name| cut_copy(name, 64));
    Some(CheckIn { id: EventId::random(), slug: fit_slug(slug), schedule, timezone, trace_id })
}

/// Cuts where the server would, and with no mark, so that the slug names the same monitor.
fn fit_slug(slug: &str) -> String {
    static TOO_LONG: WarnOnce = WarnOnce::new();
    let kept: String = slug.chars().take(MAX_SLUG).collect();
    if kept.len() < slug.len() {
        TOO_LONG.warn(format_args!(
            "monitor `{slug}` checks in as `{kept}`, as will any other that begins so; \
             give it a slug of at most {MAX_SLUG} characters"
        ));
    }
    kept
}

/// `end` is how long the run took and whether it succeeded; `None` at its start.
pub(crate) fn send(client: &Client, run: &CheckIn, end: Option<(Duration, bool)>) {
    if client.is_on() {
        let (release, environment) =
            (client.settings.release.as_deref(), &client.settings.environment);
        client.destination.submit_envelope(run.to_item(end, release, environment));
    }
}
