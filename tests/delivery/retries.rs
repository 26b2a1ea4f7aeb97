//! Failures of the network.

use std::time::{Duration, Instant};

use test_support::{FakeSentry, PATIENCE, Reply};
use tracing_sentry_router::{Category, Reason, Router};

use crate::harness::*;

#[test]
fn twenty_errors_arrive_through_ten_resets() {
    let (sentry, _) = scripted(vec![Reply::Reset; 10]);
    let router = Router::builder().route("app", sentry.dsn("app")).attach_stacktrace(false);
    let router = router.build().unwrap();

    run(&router, || errors(20));

    assert!(router.flush(Duration::from_secs(8)));
    assert_eq!(sentry.project("app").errors().len(), 20);
}

#[test]
fn retries_need_no_flush() {
    let (sentry, requests) = scripted(vec![Reply::Reset, Reply::Hangup, Reply::Reset]);
    let router = app(sentry.dsn("app")).build().unwrap();

    run(&router, || errors(1));

    sentry.wait_for("app", |inbox| inbox.errors().len() == 1);
    assert_eq!(requests(), 4);
}

#[test]
fn an_envelope_is_given_up_after_max_retries() {
    for max_retries in [0, 3] {
        let (sentry, requests) = scripted(vec![Reply::Reset; max_retries + 1]);
        let router = app(sentry.dsn("app")).max_retries(max_retries as u32).build().unwrap();

        run(&router, || errors(1));
        eventually("a loss", || {
            stats(&router).dropped_for(Category::Error, Reason::NetworkError) == 1
        });

        assert_eq!(requests(), max_retries + 1);
        assert!(!router.flush(PATIENCE));
        assert_eq!(sentry.project("app").reported("network_error", "error"), 1);
    }
}

#[test]
fn an_outage_costs_few_requests_and_no_data() {
    let gate = Gate::default();
    let is_up = std::sync::Arc::new(std::sync::OnceLock::new());
    let (counter, flag) = (gate.clone(), is_up.clone());
    gate.open();
    let sentry = FakeSentry::replying(move |_| {
        counter.pass();
        flag.get().map_or(Reply::Reset, |()| Reply::OK)
    });
    let router = app(sentry.dsn("app")).max_retries(3).build().unwrap();
    let began = Instant::now();

    run(&router, || errors(200));
    assert!(!router.flush(Duration::from_secs(2)));

    let (requests, allowed) = (gate.arrivals() as f64, 10.0 + 10.0 * began.elapsed().as_secs_f64());
    assert!(requests <= allowed, "{requests} requests");
    is_up.set(()).unwrap();
    assert!(router.flush(PATIENCE));
    assert_eq!(sentry.project("app").errors().len(), 200);
}

#[test]
fn an_envelope_that_always_fails_holds_up_no_other() {
    let sentry = FakeSentry::replying(|request| {
        let is_poison = request.envelope.mentions("\"error 0\"");
        if is_poison { Reply::Reset } else { Reply::OK }
    });
    let router = app(sentry.dsn("app")).max_connections(1).max_retries(u32::MAX).build().unwrap();

    run(&router, || errors(10));

    sentry.wait_for("app", |inbox| inbox.errors().len() == 9);
}

#[test]
fn silence_garbage_and_endless_headers_are_retried() {
    let (sentry, _) = scripted(vec![
        Reply::Silence,
        Reply::Raw(b"\x00\xffnot http\r\n\r\n".to_vec()),
        Reply::Raw(b"HTTP/1.1 200 OK\r\nCut-Off: ".to_vec()),
        Reply::Endless(b"HTTP/1.1 200 OK\r\nLong: ".to_vec(), vec![b'x'; 512]),
        Reply::Endless(Vec::new(), b"HTTP/1.1 100 Continue\r\n\r\n".to_vec()),
    ]);

    let builder = app(sentry.dsn("app")).request_timeout(Duration::from_secs(1));
    let (_, is_delivered) = deliver(builder, || errors(1));

    assert!(is_delivered);
    assert_eq!(sentry.project("app").messages()[0], "error 0");
}

#[test]
fn check_ins_keep_their_order_through_retries() {
    let (sentry, _) = scripted(vec![Reply::Reset, Reply::OK, Reply::OK, Reply::Reset]);

    deliver(app(sentry.dsn("app")).traces_sample_rate(0.0), || {
        (0..10)
            .for_each(|_| drop(tracing::info_span!(target: "app", "job", sentry.monitor = "job")));
    });

    let inbox = sentry.project("app");
    let status = |envelope: &test_support::Envelope| envelope.items[0].json()["status"].take();
    let statuses: Vec<_> = inbox.envelopes("check_in").into_iter().map(status).collect();
    assert_eq!(statuses, ["in_progress", "ok"].repeat(10));
}

#[test]
fn a_lasting_outage_is_warned_of_although_no_envelope_has_run_out_of_retries() {
    let stderr = test_support::in_own_process(|| {
        let (sentry, requests) = scripted(vec![Reply::Reset; 5]);
        let router = app(sentry.dsn("app")).max_connections(1).max_retries(3).build().unwrap();
        run(&router, || errors(50));
        eventually("the server answers", || requests() > 5);
        assert!(router.flush(PATIENCE));
    });
    if let Some(stderr) = stderr {
        let [warning] = warnings(&stderr)[..] else { panic!("{stderr}") };
        assert!(warning.contains("data is waiting") && warning.contains("connection failed"));
    }
}
