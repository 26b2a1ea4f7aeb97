use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};
use std::thread;

use test_support::{FakeSentry, Reply, in_own_process};
use tracing::{error, info, info_span};
use tracing_sentry_router::{Category, Route, Router};

use crate::common::{crumbs, flush, install, only, run_on, shop, span_names, trace};

fn billing_to(sentry: &FakeSentry, project: &str) -> tracing_sentry_router::Builder {
    Router::builder()
        .route("billing", sentry.dsn(project))
        .attach_stacktrace(false)
        .max_breadcrumbs(0)
}

#[test]
fn through_a_thousand_reloads_each_event_arrives_once_at_an_owner_of_its_time() {
    in_own_process(|| {
        const PROJECTS: usize = 7;
        let sentry = FakeSentry::start();
        let configuration = |number: usize| billing_to(&sentry, &(number % PROJECTS).to_string());
        let router = install(configuration(0));
        let (reloads, logged, is_over) =
            (AtomicUsize::new(0), AtomicUsize::new(0), AtomicBool::new(false));
        let windows = Mutex::new(HashMap::new());
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    while !is_over.load(SeqCst) {
                        // Keeps in step with the reloads, so that events fall into all of them.
                        let before = reloads.load(SeqCst);
                        if logged.load(SeqCst) > 4 * before + 4 {
                            thread::yield_now();
                            continue;
                        }
                        let serial = logged.fetch_add(1, SeqCst);
                        error!(target: "billing", serial, "declined");
                        // A reload that has not yet been counted may be in force already.
                        windows
                            .lock()
                            .unwrap()
                            .insert(serial as u64, before..=reloads.load(SeqCst) + 1);
                    }
                });
            }
            for number in 1..=1000 {
                while logged.load(SeqCst) < 4 * number - 2 {
                    thread::yield_now();
                }
                router.reload(configuration(number)).unwrap();
                reloads.store(number, SeqCst);
            }
            is_over.store(true, SeqCst);
        });
        flush(&router);

        let mut windows = windows.into_inner().unwrap();
        let total = windows.len() as u64;
        assert!(total > 3000);
        for project in 0..PROJECTS {
            for error in sentry.project(&project.to_string()).errors() {
                let serial = error["extra"]["serial"].as_u64().unwrap();
                let mut window = windows.remove(&serial).expect("it arrives once");
                assert!(
                    window.any(|number| number % PROJECTS == project),
                    "{serial} went to {project}"
                );
            }
        }
        assert!(windows.is_empty(), "{} never arrived", windows.len());
        assert_eq!(
            router.stats().iter().map(|stats| stats.sent(Category::Error)).sum::<u64>(),
            total
        );
    });
}

#[test]
fn an_open_span_finishes_where_it_began() {
    let sentry = FakeSentry::start();
    let router = billing_to(&sentry, "old").traces_sample_rate(1.0).build().unwrap();
    run_on(&router, || {
        let _request = info_span!(target: "billing", "pay", order = 7).entered();
        drop(info_span!(target: "billing", "before"));
        router.reload(billing_to(&sentry, "new").traces_sample_rate(1.0)).unwrap();
        drop(info_span!(target: "billing", "after"));
        error!(target: "billing", "declined");
    });
    let (old, new) =
        (only(sentry.project("old").transactions()), only(sentry.project("new").transactions()));
    assert_eq!(span_names(&old), ["before"]);
    assert_eq!(trace(&new)["parent_span_id"], trace(&old)["span_id"]);
    assert_eq!(only(sentry.project("new").errors())["extra"]["order"], 7);
}

#[test]
fn what_is_queued_or_batched_still_goes_to_its_old_dsn() {
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let sentry = FakeSentry::replying(move |_| (released.lock().unwrap().recv(), Reply::OK).1);
    let router = billing_to(&sentry, "old").log_filter("info").build().unwrap();
    run_on(&router, || {
        (0..20).for_each(|_| error!(target: "billing", "declined"));
        for _ in 0..3 {
            router.reload(billing_to(&sentry, "new")).unwrap();
        }
        drop(release);
    });
    assert_eq!(sentry.project("old").errors().len(), 20);
    assert_eq!(sentry.project("old").batched("log").len(), 20);
    assert!(sentry.project("new").requests.is_empty());
}

#[test]
fn a_bad_configuration_leaves_the_old_one_in_force() {
    let sentry = FakeSentry::start();
    let router = billing_to(&sentry, "old").build().unwrap();
    run_on(&router, || {
        let refused = router.reload(billing_to(&sentry, "new").sample_rate(25.0)).unwrap_err();
        assert!(refused.to_string().contains("0.25"), "{refused}");
        error!(target: "billing", "declined");
    });
    assert_eq!(sentry.project("old").messages(), ["declined"]);
}

#[test]
fn a_rate_changes_for_callsites_already_seen() {
    let sentry = FakeSentry::start();
    let router = billing_to(&sentry, "billing").build().unwrap();
    let request = |round: u32| drop(info_span!(target: "billing", "pay", round));
    run_on(&router, || {
        request(1);
        router.reload(billing_to(&sentry, "billing").traces_sample_rate(1.0)).unwrap();
        request(2);
    });
    assert_eq!(trace(&only(sentry.project("billing").transactions()))["data"]["round"], 2);
}

#[test]
fn the_consent_switch_turns_one_route_off_and_on() {
    let sentry = FakeSentry::start();
    let router =
        shop(&sentry).route("mail", Route::new(sentry.dsn("mail")).enabled(false)).build().unwrap();
    let fail = |when: &str| (error!(target: "billing", "{when}"), error!(target: "mail", "{when}"));
    run_on(&router, || {
        router.set_route_enabled("billing", false).unwrap();
        fail("off");
        router
            .reload(shop(&sentry).route("mail", Route::new(sentry.dsn("mail")).enabled(false)))
            .unwrap();
        fail("off after a reload");
        error!("the app is still on");
        ["billing", "mail"].iter().for_each(|route| router.set_route_enabled(route, true).unwrap());
        fail("on");
    });
    assert_eq!(sentry.project("billing").messages(), ["on"]);
    assert_eq!(sentry.project("mail").messages(), ["on"]);
    assert!(crumbs(&only(sentry.project("app").errors())).is_empty());
    assert!(
        router
            .set_route_enabled("biling", false)
            .unwrap_err()
            .to_string()
            .contains("no such route")
    );
}

#[test]
fn withdrawing_consent_also_stops_the_spans_that_are_open() {
    let sentry = FakeSentry::start();
    let router = shop(&sentry).traces_sample_rate(1.0).log_filter("info").build().unwrap();
    run_on(&router, || {
        let _request = info_span!("request").entered();
        router.set_enabled(false);
        info!("step");
        error!("failed");
    });
    assert!(sentry.project("app").requests.is_empty());
    router.set_enabled(true);
    run_on(&router, || error!("on again"));
    assert_eq!(sentry.project("app").messages(), ["on again"]);
}
