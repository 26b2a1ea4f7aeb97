//! Counts the calling thread's allocations, which needs an allocator and so a binary of its own.

#[path = "../common/mod.rs"]
mod common;

mod bounds;
mod counting;
mod logging_allocator;

use std::fmt::{self, Formatter};
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Waker};

use counting::measure;
use test_support::FakeSentry;
use tower::{Layer, Service};
use tracing::field::Empty;
use tracing::{error, info, info_span, warn};
use tracing_sentry_router::tower::ServerLayer;
use tracing_sentry_router::{Category, Reason};

use crate::common::{app, crumbs, only, run, run_on, shop, with_this_subscriber};

#[test]
fn a_breadcrumb_allocates_nothing_in_the_steady_state() {
    let sentry = FakeSentry::start();
    let cause = std::io::Error::other("reset");
    let leave_crumbs = || {
        for step in 0..1000 {
            info!(target: "billing", step, card = "visa", "charging");
            warn!(target: "search", error = &cause as &dyn std::error::Error, path = ?["a", "b"], "retry {step}");
        }
    };
    run(shop(&sentry).traces_sample_rate(1.0), || {
        assert!(measure(leave_crumbs).allocations > 0, "the first ones fill the buffers");
        assert_eq!(measure(leave_crumbs).allocations, 0, "outside any span");
        let _request = info_span!("request").entered();
        leave_crumbs();
        assert_eq!(measure(leave_crumbs).allocations, 0, "in a request");
        error!("failed");
    });
    assert_eq!(crumbs(&only(sentry.project("app").errors())).len(), 100);
}

#[test]
fn an_unsampled_request_allocates_next_to_nothing() {
    let sentry = FakeSentry::start();
    let handler = tower::service_fn(|request: http::Request<()>| {
        let _handler = info_span!(target: "app", "checkout", order = 7).entered();
        for line in 0..6 {
            info_span!(target: "app", "price", line)
                .in_scope(|| info!(target: "app", line, "priced"));
        }
        std::future::ready(Ok::<_, ()>((request, http::Response::new(())).1))
    });
    let request = || {
        let builder = http::Request::get("/orders/7?page=2").header("host", "shop.test");
        (0..11)
            .fold(builder, |builder, number| builder.header(format!("x-{number}"), "a value"))
            .body(())
            .unwrap()
    };
    // With other tests' layers in the process, finding this one takes a list.
    test_support::in_own_process(|| {
        run(app(&sentry).traces_sample_rate(0.0), || {
            let mut service = ServerLayer::new().layer(handler);
            let mut allocations = || {
                let (request, mut context) = (request(), Context::from_waker(Waker::noop()));
                measure(|| assert!(pin!(service.call(request)).poll(&mut context).is_ready()))
                    .allocations
            };
            let counts = [(); 20].map(|()| allocations());
            // These are its head, its context, its segment and the fields that name that.
            assert_eq!(counts[10..], [4; 10]);
        });
    });
}

#[test]
fn a_root_that_never_closes_holds_flat_memory_through_its_children() {
    let sentry = FakeSentry::start();
    let router = app(&sentry).traces_sample_rate(1.0).send_client_reports(false).build().unwrap();
    run_on(&router, || {
        let root = info_span!("daemon", progress = Empty).entered();
        let work = |children: u32| {
            for number in 0..children {
                info_span!("child", number).in_scope(|| ());
                if number % 100 == 0 {
                    root.record("progress", number);
                    info!(number, "progress");
                }
            }
        };
        work(120_000);
        let growth = measure(|| work(180_000)).peak_bytes;
        assert!(growth < 16 * 1024, "grew by {growth} bytes");
        assert_eq!(
            router.stats()[0].dropped_for(Category::Span, Reason::BufferOverflow),
            300_000 - 1000
        );
    });
}

#[test]
fn finished_requests_leave_nothing_behind() {
    let sentry = FakeSentry::start();
    let requests = || {
        for number in 0..5000 {
            let _request = info_span!("request", number, user.id = number).entered();
            info_span!(target: "billing", "child").in_scope(|| info!(flags.fast = true, "step"));
        }
    };
    run(shop(&sentry).traces_sample_rate(0.0), || {
        requests();
        let growth = measure(requests).peak_bytes;
        assert!(growth < 16 * 1024, "grew by {growth} bytes");
    });
}

#[test]
fn spans_that_another_thread_closed_do_not_pass_their_large_buffers_on() {
    // Either thread may free them, so the whole process is counted.
    test_support::in_own_process(|| {
        let (sentry, large) = (FakeSentry::start(), "x".repeat(8000));
        run(app(&sentry).traces_sample_rate(0.0), || {
            let _request = info_span!("request").entered();

            let before = counting::HELD.load(Relaxed);
            let spans = [(); 15].map(|()| info_span!("large", a = large, b = large, c = large));
            std::thread::spawn(with_this_subscriber(|| drop(spans))).join().unwrap();
            let _open = [(); 16].map(|()| info_span!("small", number = 1));
            let held = counting::HELD.load(Relaxed) - before;
            assert!(held < 48_000, "{held} bytes are still held");
        });
    });
}

#[test]
fn a_huge_field_or_an_endless_chain_costs_bounded_memory() {
    #[derive(Debug)]
    struct Ouroboros(u8);

    impl fmt::Display for Ouroboros {
        fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
            loop {
                write!(f, "and again {} ", self.0)?;
            }
        }
    }

    impl std::error::Error for Ouroboros {
        fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
            Some(self)
        }
    }

    let (sentry, huge) = (FakeSentry::start(), "é".repeat(50_000_000));
    run(app(&sentry).traces_sample_rate(1.0).log_filter("info"), || {
        let used = measure(|| {
            let _request = info_span!(
                "request",
                text = huge,
                user.id = huge,
                tags.huge = huge,
                flags.huge = huge
            )
            .entered();
            tracing_sentry_router::set_tag(&huge, &huge);
            info!(error = &Ouroboros(1) as &dyn std::error::Error, "{huge}");
            error!(error = &Ouroboros(2) as &dyn std::error::Error, shown = %huge, "{huge}");
            error!(error = %huge);
            error!(error = huge);
        });
        assert!(used.peak_bytes < 2_000_000, "took {} bytes", used.peak_bytes);
    });
    let inbox = sentry.project("app");
    assert!(inbox.requests.iter().all(|request| request.envelope.bytes.len() < 1_000_000));
    let errors = inbox.errors();
    assert_eq!(errors.len(), 3);
    assert_eq!(errors[0]["exception"]["values"].as_array().unwrap().len(), 32);
    assert!(errors[0]["extra"]["text"].as_str().unwrap().ends_with("éé…"));
}
