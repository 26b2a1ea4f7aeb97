//! The service that is measured: seven spans and three events a request, under one subject.
//!
//! It prints its port, and then answers each line on stdin with its counters, after a flush.

use std::hint::black_box;
use std::io::BufRead;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::extract::Path;
use axum::routing::get;
use fastrace::future::FutureExt;
use fastrace::prelude::{Event, LocalSpan, Span, SpanContext};
use sentry::integrations::tower::{NewSentryLayer, SentryHttpLayer};
use tracing::{Instrument, info, info_span, instrument};
use tracing_sentry_router::tower::ServerLayer;

use crate::runner::process_cpu;
use crate::{subject, yardsticks};

static REQUESTS: AtomicU64 = AtomicU64::new(0);

#[instrument(target = "billing")]
async fn checkout(Path(order): Path<u64>) -> String {
    info!(target: "billing", order, "checkout began");
    let mut cents = 0;
    for line in 0..5 {
        cents += price(order, line).await;
    }
    info!(target: "billing", cents, card = "visa", "charging the card");
    let receipt = async { format!("{{\"order\":{order},\"cents\":{cents}}}") };
    let receipt = receipt.instrument(info_span!(target: "billing", "receipt", cents)).await;
    info!(target: "billing", order, "checkout ended");
    REQUESTS.fetch_add(1, Relaxed);
    receipt
}

#[instrument(target = "billing::ledger", skip(order))]
async fn price(order: u64, line: u64) -> u64 {
    black_box(order + line)
}

/// The same spans and events in fastrace's own API, as it does not read `tracing`'s.
async fn checkout_with_fastrace(order: u64, rate: f64) -> String {
    let is_sampled = (REQUESTS.fetch_add(1, Relaxed) as f64 * rate).fract() < rate * 0.999;
    let root = Span::root("checkout", SpanContext::random().sampled(is_sampled));
    let root = root.with_property(|| ("order", order.to_string()));
    let event = |name, key, value: u64| {
        LocalSpan::add_event(Event::new(name).with_property(|| (key, value.to_string())));
    };
    let span = |name, key, value: u64| {
        LocalSpan::enter_with_local_parent(name).with_property(|| (key, value.to_string()))
    };
    let work = async {
        event("checkout began", "order", order);
        let price = |line| (span("price", "line", line), black_box(order + line)).1;
        let cents = (0..5).map(price).sum();
        event("charging the card", "cents", cents);
        let receipt =
            (span("receipt", "cents", cents), format!("{{\"order\":{order},\"cents\":{cents}}}")).1;
        event("checkout ended", "order", order);
        receipt
    };
    work.in_span(root).await
}

/// `serve SUBJECT RATE WORKERS DSN`
pub fn serve(arguments: &[String]) {
    let [subject, rate, workers, dsn] = arguments else { panic!("serve SUBJECT RATE WORKERS DSN") };
    let (rate, workers) = (rate.parse().expect("a rate"), workers.parse().expect("a count"));
    let plain = axum::Router::new().route("/orders/{order}", get(checkout));
    let (flush, app): (subject::Flush, _) = match subject.as_str() {
        "none" => (Box::new(|| ()), plain),
        "floor" => (subject::install(subject, dsn, rate), plain),
        "opentelemetry" => (yardsticks::opentelemetry(rate), plain),
        "fastrace" => {
            let handler = move |Path(order)| checkout_with_fastrace(order, rate);
            (yardsticks::fastrace(), axum::Router::new().route("/orders/{order}", get(handler)))
        }
        "official" => {
            let app = plain.layer(SentryHttpLayer::new().enable_transaction());
            let hubs = NewSentryLayer::<axum::extract::Request>::new_from_top();
            (subject::install(subject, dsn, rate), app.layer(hubs))
        }
        _ => (subject::install(subject, dsn, rate), plain.layer(ServerLayer::new())),
    };
    let mut runtime = match workers {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime = runtime.worker_threads(workers).enable_io().build().expect("a runtime");
    std::thread::spawn(move || {
        for _ in std::io::stdin().lock().lines() {
            flush();
            let (requests, spans) = (REQUESTS.load(Relaxed), yardsticks::SPANS.load(Relaxed));
            println!("{requests} {} {} {spans}", process_cpu(), peak_kibibytes());
        }
        std::process::exit(0);
    });
    runtime.block_on(async {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.expect("a port");
        println!("{}", listener.local_addr().expect("an address").port());
        axum::serve(listener, app).await.expect("the service runs");
    });
}

fn peak_kibibytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux");
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).expect("a peak");
    line.trim_end_matches("kB").trim().parse().expect("a number")
}
