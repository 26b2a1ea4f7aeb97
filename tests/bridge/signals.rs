use std::time::SystemTime;

use sentry::protocol::{Log, LogLevel, Metric, MetricType, MonitorCheckIn, MonitorCheckInStatus};
use sentry::{Envelope, Hub, TransactionContext};
use tracing_sentry_router::{Route, SessionMode};

use crate::common::{app, only, run, texts};
use crate::{billing, routes, with_sentry};

#[test]
fn a_transaction_goes_to_its_crates_project_at_that_routes_rate() {
    with_sentry(|sentry| {
        let traced = Route::new(sentry.dsn("billing")).traces_sample_rate(1.0);
        run(app(sentry).route("bridge::billing", traced).traces_sample_rate(0.0), || {
            billing::job("invoices");
            crate::shared::job("sweep");
        });
        assert_eq!(only(sentry.project("billing").transactions())["transaction"], "invoices");
        assert!(sentry.project("app").transactions().is_empty());
        assert_eq!(sentry.project("app").reported("sample_rate", "transaction"), 1);
    });
}

#[test]
fn a_call_keeps_its_requests_trace_and_marks_its_one_session_though_its_route_comes_later() {
    with_sentry(|sentry| {
        let builder = routes(sentry).keep_failed_traces(true).release("shop@1");
        run(builder.auto_session_tracking(true).session_mode(SessionMode::Request), || {
            tracing::info_span!("request")
                .in_scope(|| crate::shared::call(|| crate::shared::say("failed")));
            billing::job("invoices");
        });
        let app = sentry.project("app");
        assert_eq!(only(app.transactions())["tags"]["trace.kept"], "failed");
        let bucket = only(only(app.payloads("sessions"))["aggregates"].as_array().unwrap().clone());
        assert_eq!(["errored", "exited"].map(|it| bucket[it].as_u64().unwrap_or(0)), [1, 0]);
        assert!(sentry.project("billing").payloads("sessions").is_empty());
    });
}

#[test]
fn a_warning_says_that_the_sdks_transactions_cannot_be_kept() {
    let stderr = test_support::in_own_process(|| {
        run(app(&test_support::FakeSentry::start()).keep_failed_traces(true), || {
            (0..2).for_each(|_| billing::job("invoices"))
        });
    });
    stderr.inspect(|text| assert_eq!(text.matches("`keep_failed_traces`").count(), 1, "{text}"));
}

#[test]
fn the_sampler_decides_at_the_start_so_that_headers_tell_the_truth() {
    with_sentry(|sentry| {
        let sampled = app(sentry).traces_sampler(|context| context.name() == "kept");
        run(sampled, || {
            for (name, flag) in [("kept", "-1"), ("dropped", "-0")] {
                let transaction = sentry::start_transaction(TransactionContext::new(name, "job"));
                assert!(transaction.iter_headers().all(|(_, value)| value.ends_with(flag)));
                transaction.finish();
            }
        });
        assert_eq!(only(sentry.project("app").transactions())["transaction"], "kept");
    });
}

#[test]
fn a_transaction_outlasts_any_number_that_were_never_finished() {
    with_sentry(|sentry| {
        run(app(sentry).traces_sample_rate(1.0), || {
            let start = |name| sentry::start_transaction(TransactionContext::new(name, "job"));
            let long = start("long");
            (0..5000).for_each(|_| drop(start("abandoned")));
            long.finish();
        });
        assert_eq!(only(sentry.project("app").transactions())["transaction"], "long");
    });
}

#[test]
fn logs_metrics_and_check_ins_arrive() {
    with_sentry(|sentry| {
        let (timestamp, mut envelope) = (SystemTime::now(), Envelope::new());
        envelope.add_item(vec![Log {
            level: LogLevel::Warn,
            body: "low on tea".into(),
            trace_id: None,
            timestamp,
            severity_number: None,
            attributes: [("token".into(), "hunter2".into())].into(),
        }]);
        envelope.add_item(vec![Metric {
            r#type: MetricType::Gauge,
            name: "tea.left".into(),
            value: 2.0,
            timestamp,
            trace_id: Default::default(),
            span_id: None,
            unit: Some("byte".into()),
            attributes: Default::default(),
        }]);
        envelope.add_item(MonitorCheckIn {
            check_in_id: sentry::types::random_uuid(),
            monitor_slug: "nightly".into(),
            status: MonitorCheckInStatus::Ok,
            environment: None,
            duration: None,
            monitor_config: None,
        });
        run(routes(sentry), || Hub::current().client().unwrap().send_envelope(envelope));
        let app = sentry.project("app");
        let (log, metric) = (only(app.batched("log")), only(app.batched("trace_metric")));
        assert_eq!(
            [&log["body"], &log["attributes"]["token"]["value"]],
            ["low on tea", "[Filtered]"]
        );
        assert_eq!(
            [&metric["name"], &metric["type"], &metric["unit"]],
            ["tea.left", "gauge", "byte"]
        );
        assert_eq!(texts(&app.payloads("check_in").into(), "monitor_slug"), ["nightly"]);
    });
}
