use std::sync::atomic::Ordering::Relaxed;

use test_support::{FakeSentry, in_own_process};
use tracing::{error, info, info_span};
use tracing_sentry_router::data::{Attachment, Breadcrumb};
use tracing_sentry_router::{TraceHeaders, add_attachment, add_breadcrumb, set_context, set_tag};

use crate::common::{flush, install, shop};
use crate::counting::LOGS_FROM;

#[test]
fn an_allocator_that_logs_deadlocks_nothing_and_costs_no_error() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let builder =
            shop(&sentry).traces_sample_rate(1.0).log_filter("info").attach_stacktrace(false);
        let router = install(builder.clone());
        let text = "x".repeat(1000);
        LOGS_FROM.store(400, Relaxed);
        for round in 0..2 {
            let _request = info_span!("request", text).entered();
            for step in 0..12 {
                let _step = info_span!(target: "billing", "step", text).entered();
                info!(text, flags.step = step, "step");
                set_tag(&format!("tag{step}"), &text);
                set_context("cart", &text);
                add_breadcrumb(Breadcrumb::new("ui", &text));
            }
            add_attachment(Attachment::new("file", text.clone()));
            router.set_tag("round", round);
            drop((TraceHeaders::current(), router.stats(), router.routes()));
            router.reload(builder.clone()).unwrap();
            error!("failed");
        }
        flush(&router);
        LOGS_FROM.store(usize::MAX, Relaxed);
        assert_eq!(sentry.project("app").messages(), ["failed"; 2]);
    });
}
