//! The profiler of a build that has no sampler. It takes no space, and only warns.

use std::sync::Arc;
use std::time::Instant;

use super::routes::{Routes, are_profiles_wanted};
use crate::client::route::Client;
use crate::config::hooks::SamplingContext;
use crate::context::RouterScope;
use crate::protocol::{EventId, Item, Reason, Timestamp, Transaction};
use crate::sys::diagnostics::WarnOnce;

#[derive(Default)]
pub(crate) struct Profiler {}

impl Profiler {
    pub(crate) fn configure(&self, routes: Arc<dyn Routes>) {
        if are_profiles_wanted(&*routes) {
            self.start();
        }
    }

    pub(crate) fn start(&self) {
        static WARNING: WarnOnce = WarnOnce::new();
        WARNING.warn(if cfg!(feature = "profiling") {
            "no profiles are taken: the profiler runs only on Linux, on x86-64 and aarch64"
        } else {
            "no profiles are taken: turn on the `profiling` feature of tracing-sentry-router"
        });
    }

    pub(crate) fn before_consent_changes(&self) {}

    pub(crate) fn stop(&self) {}

    pub(crate) fn finish_launch(&self, _: RouterScope) {}

    pub(crate) fn flush(&self, _: Instant) -> bool {
        true
    }

    pub(crate) fn close(&self) {}

    #[inline]
    pub(crate) fn follows_spans(&self) -> bool {
        false
    }

    pub(crate) fn publish(_: Option<&Arc<Client>>, _: Option<&SegmentProfile>, _: bool) {}

    #[inline]
    pub(crate) fn begin(
        &self,
        _: &Arc<Client>,
        _: Timestamp,
        _: impl FnOnce() -> SamplingContext,
    ) -> SegmentProfile {
        SegmentProfile {}
    }
}

#[derive(Default)]
pub(crate) struct SegmentProfile {}

impl SegmentProfile {
    #[inline]
    pub(crate) fn profiler_id(&self) -> Option<EventId> {
        None
    }

    #[inline]
    pub(crate) fn finish(&self) -> FinishedProfile {
        FinishedProfile {}
    }
}

#[derive(Default)]
pub(crate) struct FinishedProfile {}

impl FinishedProfile {
    #[inline]
    pub(crate) fn size(&self) -> Option<usize> {
        None
    }

    pub(crate) fn attach(self, _: &mut Transaction) -> Result<Option<Item>, Reason> {
        Ok(None)
    }
}
