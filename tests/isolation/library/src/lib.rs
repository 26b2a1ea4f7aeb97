//! Does what it is told, from its own source file and under its own target.

use tracing_sentry_router::data::{Attachment, Breadcrumb, EventId, User};

/// Runs the host's code inside a span of this library.
#[inline(never)]
pub fn in_span<T>(marker: &str, callback: impl FnOnce() -> T) -> T {
    tracing::info_span!("partner_call", marker).in_scope(callback)
}

/// Makes each kind of direct call with this text.
pub fn set_all(marker: &str) {
    tracing_sentry_router::set_tag(marker, "set");
    tracing_sentry_router::set_user(User::default().with_id(marker));
    tracing_sentry_router::set_context(marker, 1);
    tracing_sentry_router::set_flag(marker, true);
    tracing_sentry_router::add_breadcrumb(Breadcrumb::new("partner", marker));
    tracing_sentry_router::add_attachment(Attachment::new(marker, "bytes"));
}

/// Logs an error.
pub fn fail(marker: &str) {
    tracing::error!("{marker}");
}

/// The last error, as this library may know it.
pub fn last_event_id() -> Option<EventId> {
    tracing_sentry_router::last_event_id()
}

/// Panics in its own code.
#[inline(never)]
pub fn panic() {
    std::hint::black_box(None::<u8>).expect("the partner's own fault");
}
