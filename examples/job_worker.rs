//! A producer and a worker, joined only by a queue: each job is a transaction in the producer's
//! trace, and each failed attempt an error. `cargo run --example job_worker` prints what is sent.

use std::collections::HashMap;
use std::io;
use std::sync::mpsc::{Sender, channel};

use tracing::{error, info_span};
use tracing_sentry_router::testing::TestSentry;
use tracing_sentry_router::{Router, TraceHeaders};

const MAX_ATTEMPTS: u32 = 3;

struct Message {
    order: u32,
    metadata: HashMap<String, String>,
}

fn produce(queue: &Sender<Message>, order: u32) {
    let _publish = info_span!("publish", sentry.op = "queue.publish", order).entered();
    let trace = TraceHeaders::current();
    let metadata = trace.iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
    queue.send(Message { order, metadata }).expect("the worker is there");
}

fn consume(message: &Message) {
    let trace = TraceHeaders::from_pairs(&message.metadata);
    let job = info_span!(
        "send_receipt",
        sentry.op = "queue.process",
        sentry.trace = trace.sentry_trace(),
        sentry.baggage = trace.baggage(),
        sentry.status = tracing::field::Empty,
        order = message.order,
    );
    let attempt = |number: u32| {
        let _attempt = info_span!("attempt", number).entered();
        let result = send_receipt(message.order, number);
        result.inspect_err(|cause| error!(error = %cause, "cannot send the receipt")).is_ok()
    };
    if !job.in_scope(|| (1..=MAX_ATTEMPTS).any(attempt)) {
        job.record("sentry.status", "aborted");
    }
}

/// Order 1 works at once, order 2 at its second attempt, and order 4 never.
fn send_receipt(order: u32, attempt: u32) -> io::Result<()> {
    if attempt >= order { Ok(()) } else { Err(io::Error::other("the mail server is busy")) }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let sentry = TestSentry::new();
    let service = |project| {
        Router::builder()
            .fallback(sentry.dsn(project))
            .traces_sample_rate(1.0)
            .transport(sentry.clone())
            .build()
    };
    let (queue, messages) = channel();
    sentry.run(&service("shop")?, move || {
        info_span!("checkout").in_scope(|| [1, 2, 4].map(|order| produce(&queue, order)))
    });
    sentry.run(&service("worker")?, || messages.iter().for_each(|message| consume(&message)));

    let trace_id = sentry.transactions("shop")[0]["contexts"]["trace"]["trace_id"].clone();
    println!("checkout, in trace {trace_id}");
    for job in sentry.transactions("worker") {
        let (trace, attempts) =
            (&job["contexts"]["trace"], job["spans"].as_array().unwrap_or_default());
        println!(
            "  job for order {}: {} after {} attempt(s)",
            trace["data"]["order"],
            trace["status"],
            attempts.len()
        );
        assert_eq!(trace["trace_id"], trace_id);
    }
    for error in sentry.errors("worker") {
        println!("error: order {}, attempt {}", error["extra"]["order"], error["extra"]["number"]);
    }
    assert_eq!((sentry.transactions("worker").len(), sentry.errors("worker").len()), (3, 4));
    Ok(())
}
