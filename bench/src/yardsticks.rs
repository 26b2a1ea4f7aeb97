//! Two other tracers. Their spans are counted and thrown away: nothing is encoded or sent.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use fastrace::collector::{Config, Reporter, SpanRecord};
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{Sampler, SdkTracerProvider, SpanData, SpanExporter};
use tracing_subscriber::{prelude::*, registry};

use crate::subject::Flush;

pub static SPANS: AtomicU64 = AtomicU64::new(0);

#[derive(Debug)]
struct Counter;

impl Reporter for Counter {
    fn report(&mut self, spans: Vec<SpanRecord>) {
        SPANS.fetch_add(spans.len() as u64, Relaxed);
    }
}

impl SpanExporter for Counter {
    async fn export(&self, spans: Vec<SpanData>) -> OTelSdkResult {
        SPANS.fetch_add(spans.len() as u64, Relaxed);
        Ok(())
    }
}

pub fn fastrace() -> Flush {
    fastrace::set_reporter(Counter, Config::default());
    Box::new(fastrace::flush)
}

pub fn opentelemetry(rate: f64) -> Flush {
    let sampler = Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(rate)));
    let provider =
        SdkTracerProvider::builder().with_sampler(sampler).with_batch_exporter(Counter).build();
    registry().with(tracing_opentelemetry::layer().with_tracer(provider.tracer("bench"))).init();
    Box::new(move || provider.force_flush().expect("a flush"))
}
