//! What a flush waits for, and what it answers.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use test_support::{FakeSentry, PATIENCE, Reply};
use tracing_sentry_router::Category;

use crate::harness::*;

#[test]
fn all_projects_share_one_deadline() {
    let sentry = FakeSentry::replying(|_| Reply::Silence);
    let mirrors: Vec<_> = (0..20).map(|number| sentry.dsn(&format!("p{number}"))).collect();
    let router = app(mirrors.join("|")).build().unwrap();
    run(&router, || errors(1));
    let began = Instant::now();

    assert!(!router.flush(Duration::from_secs(1)));

    assert!((1..10).contains(&began.elapsed().as_secs()), "{:?}", began.elapsed());
    assert!(router.stats().iter().all(|stats| stats.queued(Category::Error) == 1));
}

#[test]
fn a_flush_ends_while_another_thread_goes_on_logging() {
    let sentry = FakeSentry::replying(|_| {
        std::thread::sleep(Duration::from_millis(5));
        Reply::OK
    });
    let router = app(sentry.dsn("app")).max_connections(1).build().unwrap();
    let is_over = AtomicBool::new(false);
    run(&router, || errors(20));

    let is_delivered = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                run(&router, || tracing::error!(target: "app", "later"));
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        let is_delivered = router.flush(PATIENCE);
        is_over.store(true, SeqCst);
        is_delivered
    });

    assert!(is_delivered);
    assert_eq!(sentry.project("app").messages().iter().filter(|m| *m != "later").count(), 20);
}

#[test]
fn a_loss_fails_the_next_flush_and_no_later_one() {
    let (sentry, _) = scripted(vec![status(500)]);
    let router = app(sentry.dsn("app")).build().unwrap();
    run(&router, || errors(1));
    eventually("the loss", || stats(&router).dropped(Category::Error) == 1);

    assert!(!router.flush(PATIENCE));
    run(&router, || errors(1));
    assert!(router.flush(PATIENCE));
}

#[test]
fn each_of_many_flushing_threads_finds_its_own_error_delivered() {
    let sentry = FakeSentry::start();
    let router = app(sentry.dsn("app")).build().unwrap();
    let flush_often = |thread: usize| {
        for round in 0..20 {
            run(&router, || tracing::error!(target: "app", "{thread}/{round}"));
            assert!(router.flush(PATIENCE));
            assert!(sentry.project("app").messages().contains(&format!("{thread}/{round}")));
        }
    };

    std::thread::scope(|scope| {
        (0..4).for_each(|thread| _ = scope.spawn(move || flush_often(thread)))
    });
}

#[test]
fn a_hook_that_hangs_does_not_hold_a_flush_past_its_deadline() {
    let (sentry, gate) = (FakeSentry::start(), Gate::default());
    let waiting = gate.clone();
    let builder = app(sentry.dsn("app")).before_send_transaction(move |transaction| {
        waiting.pass();
        Some(transaction)
    });
    let router = builder.build().unwrap();
    run(&router, || transactions(2));

    assert!(!router.flush(BRIEFLY));
    gate.open();
    assert!(router.flush(Duration::MAX));
}

#[test]
fn a_viewer_that_is_down_does_not_fail_or_hold_a_flush() {
    let (sentry, viewer) = (FakeSentry::start(), FakeSentry::down());
    let builder = app(sentry.dsn("app")).spotlight(format!("http://{}/stream", viewer.address()));
    let began = Instant::now();

    let (router, is_delivered) = deliver(builder, || errors(50));
    assert!(is_delivered && began.elapsed() < PATIENCE / 3);

    viewer.come_up();
    eventually("the viewer is fed again", || {
        run(&router, || errors(1));
        !viewer.project("/stream").requests.is_empty()
    });
    let headers = &viewer.project("/stream").requests[0].headers;
    assert!(!headers.contains_key("x-sentry-auth") && !headers.contains_key("content-encoding"));
}
