use test_support::{FakeSentry, in_own_process};
use tracing::{error, info, info_span, instrument};
use tracing_sentry_router::data::User;
use tracing_sentry_router::{Category, Reason, Router, set_tag, set_user};

use crate::common::{app, block_on, crumbs, flush, install, run, shop, trace};

fn user(id: &str) -> User {
    User::default().with_id(id)
}

#[test]
fn a_root_span_that_no_route_wants_keeps_its_request_apart() {
    for is_filtered in [false, true] {
        let sentry = FakeSentry::start();
        let builder = match is_filtered {
            true => shop(&sentry).filter("warn,billing=info"),
            false => Router::builder().route("billing", sentry.dsn("billing")),
        };
        run(builder, || {
            info_span!("first").in_scope(|| {
                set_user(user("ada"));
                info_span!(target: "billing", "charge")
                    .in_scope(|| info!(target: "billing", "step"));
                error!(target: "billing", "declined");
            });
            info_span!("second").in_scope(|| error!(target: "billing", "declined"));
        });
        let [first, second] = &sentry.project("billing").errors()[..] else { panic!() };
        assert_eq!((&first["user"]["id"], crumbs(first)), (&"ada".into(), vec!["step".into()]));
        assert!(second["user"].is_null() && crumbs(second).is_empty());
        assert_ne!(trace(first)["trace_id"], trace(second)["trace_id"]);
    }
}

#[test]
fn the_jobs_under_a_long_lived_root_that_no_route_wants_are_sampled_one_by_one() {
    let sentry = FakeSentry::start();
    run(Router::builder().route("billing", sentry.dsn("billing")).traces_sample_rate(1.0), || {
        let _main = info_span!("main").entered();
        (0..20).for_each(|_| drop(info_span!(target: "billing", "job")));
    });
    let jobs = sentry.project("billing").transactions();
    let traces: std::collections::HashSet<_> =
        jobs.iter().map(|it| &trace(it)["trace_id"]).collect();
    // The first eight cannot be told from the calls of one request.
    assert_eq!(traces.len(), 1 + 12);
}

#[test]
fn finished_threads_leave_nothing_behind_and_evict_nothing() {
    let stderr = in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(app(&sentry));
        set_user(user("main"));
        for _ in 0..400 {
            std::thread::spawn(|| (set_user(user("worker")), set_tag("job", 1))).join().unwrap();
        }
        std::thread::spawn(|| error!("in a new thread")).join().unwrap();
        error!("in the first thread");
        flush(&router);
        let [new, first] = &sentry.project("app").errors()[..] else { panic!() };
        assert!(new["user"].is_null() && new["tags"].is_null());
        assert_eq!(first["user"]["id"], "main");
    });
    assert!(stderr.is_none_or(|stderr| !stderr.contains("warning")));
}

#[test]
fn a_user_set_outside_any_span_on_a_pools_thread_is_warned_of_once() {
    let stderr = in_own_process(|| {
        let sentry = FakeSentry::start();
        install(app(&sentry));
        block_on(async {
            for _ in 0..2 {
                tokio::task::spawn_blocking(|| set_user(user("ada"))).await.unwrap();
            }
        });
    });
    assert!(stderr.is_none_or(|stderr| stderr.matches("in_current_span").count() == 1));
}

#[test]
fn only_the_same_error_counts_as_passing_up_and_that_is_counted() {
    #[instrument(err)]
    fn inner() -> Result<(), &'static str> {
        Err("limit")
    }
    #[instrument(err)]
    fn outer(text: &'static str) -> Result<(), &'static str> {
        inner().map_err(|_| text)
    }
    for (text, sent) in [
        ("bad delimiter", 2),
        ("rate limit", 2),
        ("limit reached", 2),
        ("limit", 1),
        ("cannot parse: limit", 1),
    ] {
        let sentry = FakeSentry::start();
        let router = run(app(&sentry), || _ = outer(text));
        assert_eq!(sentry.project("app").errors().len(), sent, "{text}");
        assert_eq!(
            router.stats()[0].dropped_for(Category::Error, Reason::EventProcessor),
            2 - sent as u64
        );
    }
}
