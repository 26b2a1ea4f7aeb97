//! Beside a `tracing-opentelemetry` layer, in either order.

use std::fmt;
use std::sync::{Arc, Mutex};

use opentelemetry::trace::{SpanContext, TraceContextExt, TraceFlags, TracerProvider};
use opentelemetry::{Context, SpanId, TraceId};
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};
use serde_json::Value;
use test_support::FakeSentry;
use tower::{Layer as _, ServiceExt};
use tracing::{Instrument, Span, error, info, info_span};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_sentry_router::tower::ServerLayer;
use tracing_sentry_router::{Builder, Router, SentryLayer, TraceHeaders, TraceLifecycle};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::{prelude::*, registry};

use crate::common::{block_on, flush, only, shop, span_named, trace};

#[derive(Clone, Debug, Default)]
struct Exported(Arc<Mutex<Vec<SpanData>>>);

impl SpanExporter for Exported {
    async fn export(&self, spans: Vec<SpanData>) -> OTelSdkResult {
        self.0.lock().unwrap().extend(spans);
        Ok(())
    }
}

impl Exported {
    /// The ids of its trace and of itself.
    fn ids(&self, name: &str) -> [Value; 2] {
        let spans = self.0.lock().unwrap();
        let context = &spans.iter().find(|span| span.name == name).unwrap().span_context;
        [context.trace_id().to_string().into(), context.span_id().to_string().into()]
    }
}

fn ids(position: &Value) -> [Value; 2] {
    [position["trace_id"].clone(), position["span_id"].clone()]
}

/// Runs `work` in both orders of the layers. OpenTelemetry does not see spans named `unseen`.
fn beside(
    builder: impl Fn(&FakeSentry) -> Builder,
    activates: bool,
    work: impl Fn(),
    check: impl Fn(&FakeSentry, &Exported),
) {
    for is_ours_first in [true, false] {
        let (sentry, exported) = (FakeSentry::start(), Exported::default());
        let provider = SdkTracerProvider::builder().with_simple_exporter(exported.clone()).build();
        let router = builder(&sentry).build().unwrap();
        let theirs = tracing_opentelemetry::layer().with_tracer(provider.tracer("shop"));
        let theirs = theirs.with_context_activation(activates);
        let theirs = theirs.with_filter(filter_fn(|metadata| metadata.name() != "unseen"));
        let ours = || SentryLayer::routed(&router);
        let subscriber = registry()
            .with(is_ours_first.then(ours))
            .with(theirs)
            .with((!is_ours_first).then(ours));
        tracing::subscriber::with_default(subscriber, &work);
        flush(&router);
        check(&sentry, &exported);
    }
}

fn traced(sentry: &FakeSentry) -> Builder {
    shop(sentry).traces_sample_rate(1.0).log_filter("info")
}

fn caller() -> Context {
    let (trace_id, span_id) = (TraceId::from(0xabc_u128), SpanId::from(0xdef_u64));
    let remote = SpanContext::new(trace_id, span_id, TraceFlags::SAMPLED, true, Default::default());
    Context::new().with_remote_span_context(remote)
}

fn request() {
    let _request = info_span!("request").entered();
    info_span!("step").in_scope(|| {
        let _charge = info_span!(target: "billing", "charge").entered();
        info!(target: "billing", "{}", TraceHeaders::current().sentry_trace());
        info_span!(target: "billing", "unseen").in_scope(|| error!(target: "billing", "declined"));
    });
    info_span!("last").in_scope(|| error!("failed"));
}

#[test]
fn errors_logs_headers_and_spans_have_that_layers_ids() {
    for activates in [true, false] {
        beside(traced, activates, request, |sentry, exported| {
            let (app, billing) = (sentry.project("app"), sentry.project("billing"));
            let (root, charge) = (only(app.transactions()), only(billing.transactions()));
            let [trace_id, root_id] = exported.ids("request");
            assert_eq!(ids(trace(&root)), exported.ids("request"));
            assert_eq!(app.envelopes("transaction")[0].header["trace"]["trace_id"], trace_id);
            assert_eq!(ids(&span_named(&root, "step")), exported.ids("step"));
            assert_eq!(span_named(&root, "step")["parent_span_id"], root_id);
            assert_eq!(ids(trace(&only(app.errors()))), exported.ids("last"));

            let charge_id = &exported.ids("charge")[1];
            assert_eq!(ids(trace(&charge)), exported.ids("charge"));
            assert_eq!(trace(&charge)["parent_span_id"], exported.ids("step")[1]);
            assert_eq!(span_named(&charge, "unseen")["parent_span_id"], *charge_id);
            assert_eq!(ids(trace(&only(billing.errors()))), ids(&span_named(&charge, "unseen")));
            let log = &billing.batched("log")[0];
            let header =
                format!("{}-{}-1", trace_id.as_str().unwrap(), charge_id.as_str().unwrap());
            assert_eq!([&log["trace_id"], &log["body"]], [&trace_id, &header.into()]);
        });
    }
}

#[test]
fn streamed_spans_have_them_too() {
    let streaming = |sentry: &_| traced(sentry).trace_lifecycle(TraceLifecycle::Stream);
    beside(streaming, true, request, |sentry, exported| {
        let spans = sentry.project("app").batched("span");
        assert_eq!(spans.len(), 3);
        for span in spans {
            assert_eq!(ids(&span), exported.ids(span["name"].as_str().unwrap()));
            assert_eq!(
                span["attributes"]["sentry.segment.id"]["value"],
                exported.ids("request")[1]
            );
            assert_eq!(span["is_segment"], span["name"] == "request");
        }
    });
}

#[test]
fn an_error_has_them_with_tracing_off_and_in_a_span_that_no_route_wants() {
    let work = || info_span!("request").in_scope(|| error!(target: "billing", "declined"));
    let alone = |sentry: &FakeSentry| Router::builder().route("billing", sentry.dsn("billing"));
    for builder in [shop, alone] {
        beside(builder, true, work, |sentry, exported| {
            let error = only(sentry.project("billing").errors());
            assert_eq!(ids(trace(&error)), exported.ids("request"));
        });
    }
}

#[test]
fn a_parent_can_still_be_set_after_the_span_is_made() {
    let work = || {
        let request = info_span!("request");
        request.set_parent(caller()).unwrap();
        request.in_scope(|| error!("failed"));
    };
    let from_inside = || {
        let _request = info_span!("request").entered();
        Span::current().set_parent(caller()).unwrap();
        error!("failed");
    };
    for (activates, work) in [(true, work as fn()), (false, from_inside)] {
        beside(traced, activates, work, |sentry, _| {
            let app = sentry.project("app");
            for payload in [only(app.errors()), only(app.transactions())] {
                assert_eq!(trace(&payload)["trace_id"], format!("{:032x}", 0xabc));
            }
        });
    }
}

#[test]
fn the_trace_that_middleware_inside_the_server_layer_continues_is_the_requests() {
    let work = || {
        let handler = tower::service_fn(|_: http::Request<()>| {
            let span = info_span!("handler");
            span.set_parent(caller()).unwrap();
            async { Ok::<_, ()>((error!("failed"), http::Response::new(())).1) }.instrument(span)
        });
        block_on(ServerLayer::new().layer(handler).oneshot(http::Request::new(()))).unwrap();
    };
    beside(traced, true, work, |sentry, exported| {
        let app = sentry.project("app");
        assert_eq!(ids(trace(&only(app.errors()))), exported.ids("handler"));
        assert_eq!(trace(&only(app.transactions()))["trace_id"], format!("{:032x}", 0xabc));
    });
}

#[test]
fn a_value_that_logs_while_that_layer_formats_it_deadlocks_nothing() {
    struct Noisy;
    impl fmt::Debug for Noisy {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            error!("formatting");
            f.write_str("noisy")
        }
    }
    test_support::in_own_process(|| {
        let sentry = FakeSentry::start();
        let provider =
            SdkTracerProvider::builder().with_simple_exporter(Exported::default()).build();
        let router = traced(&sentry).build().unwrap();
        let theirs = tracing_opentelemetry::layer().with_tracer(provider.tracer("shop"));
        registry().with(theirs).with(SentryLayer::routed(&router)).init();
        let span = || info_span!("request", value = tracing::field::Empty).entered();
        span().record("value", tracing::field::debug(Noisy));
        span().in_scope(|| info!(value = ?Noisy));
        flush(&router);
        assert_eq!(sentry.project("app").transactions().len(), 2);
    });
}
