use std::panic::catch_unwind;
use std::sync::{Mutex, mpsc};

use test_support::{FakeSentry, Reply, child_command, in_own_process, is_child};
use tracing::{Instrument, info, info_span};
use tracing_sentry_router::{Builder, Category, Reason, Route, Router};

use crate::common::{app, block_on, crumbs, flush, install, only, texts, trace};
use crate::fixtures::{chain, frames};

mod ledger {
    #[inline(never)]
    pub fn post(callback: fn()) {
        callback();
    }
}

mod pool {
    #[inline(never)]
    pub fn acquire() {
        std::hint::black_box(None::<u8>).expect("no connection");
    }
}

fn routed(sentry: &FakeSentry, pool: &str) -> Builder {
    let ledger = Route::new(sentry.dsn("billing")).targets(["errors::panics::ledger"]);
    app(sentry)
        .route("billing", ledger)
        .route("errors::panics::pool", pool)
        .route("search", sentry.dsn("search"))
}

#[test]
fn a_panic_is_fatal_and_unhandled_in_the_innermost_routed_crate_with_its_request() {
    let stderr = in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(routed(&sentry, &sentry.dsn("pool")).traces_sample_rate(1.0));
        let request = || {
            let _request = info_span!("request", user.id = 7, order = 1).entered();
            info!("started");
            ledger::post(pool::acquire);
        };
        assert!(catch_unwind(request).is_err());
        flush(&router);

        let error = only(sentry.project("pool").errors());
        assert_eq!(chain(&error), ["panic: no connection"]);
        assert_eq!(error["exception"]["values"][0]["mechanism"]["handled"], false);
        assert_eq!([&error["level"], &error["user"]["id"]], ["fatal", "7"]);
        assert_eq!(
            (crumbs(&error), &error["extra"]["order"]),
            (vec!["started".to_owned()], &1.into())
        );
        assert_eq!(
            texts(&frames(&error).into(), "function").last().unwrap(),
            "errors::panics::pool::acquire"
        );
        assert_eq!(trace(&only(sentry.project("app").transactions()))["status"], "internal_error");
        assert!(
            sentry.project("billing").errors().is_empty()
                && sentry.project("app").errors().is_empty()
        );
    });
    assert!(
        stderr.is_none_or(|text| text.contains("no connection")),
        "the default hook still prints"
    );
}

#[test]
fn a_shared_dependency_panics_for_its_caller_and_other_code_for_its_span() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(routed(&sentry, "inherit"));
        catch_unwind(|| ledger::post(pool::acquire)).unwrap_err();
        let task = async { panic!("in a task") }.instrument(info_span!(target: "search", "find"));
        block_on(async { tokio::spawn(task).await }).unwrap_err();
        catch_unwind(|| std::panic::panic_any(7)).unwrap_err();
        flush(&router);
        let titles = ["billing", "search", "app"]
            .map(|project| chain(&only(sentry.project(project).errors())).remove(0));
        assert_eq!(titles, ["panic: no connection", "panic: in a task", "panic: Box<dyn Any>"]);
    });
}

#[test]
fn panics_can_be_left_out_for_a_route_or_for_all() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(routed(&sentry, "off"));
        catch_unwind(|| ledger::post(pool::acquire)).unwrap_err();
        router.reload(routed(&sentry, "inherit").capture_panics(false)).unwrap();
        catch_unwind(|| ledger::post(pool::acquire)).unwrap_err();
        flush(&router);
        assert!(
            sentry.project("billing").requests.is_empty()
                && sentry.project("app").requests.is_empty()
        );
    });
}

#[test]
fn a_caught_panic_does_not_wait_for_the_network() {
    in_own_process(|| {
        let (release, released) = mpsc::channel::<()>();
        let released = Mutex::new(released);
        let sentry = FakeSentry::replying(move |_| (released.lock().unwrap().recv(), Reply::OK).1);
        // The server answers only after the panic is over: a hook that waited would wait a day.
        let day = std::time::Duration::from_secs(86_400);
        let router = install(app(&sentry).shutdown_timeout(day).request_timeout(day));
        catch_unwind(|| panic!("caught")).unwrap_err();
        drop(release);
        flush(&router);
        assert_eq!(chain(&only(sentry.project("app").errors())), ["panic: caught"]);
    });
}

#[test]
fn a_panic_that_cannot_unwind_is_sent_before_the_abort() {
    extern "C" fn callback() {
        panic!("in a callback from C");
    }
    if is_child() {
        install(Router::builder().env().shutdown_timeout(test_support::PATIENCE));
        return callback();
    }
    let sentry = FakeSentry::start();
    assert!(
        !child_command().env("SENTRY_DSN", sentry.dsn("app")).output().unwrap().status.success()
    );
    assert_eq!(chain(&only(sentry.project("app").errors())), ["panic: in a callback from C"]);
}

#[test]
fn a_hook_can_panic_on_a_panic_or_take_a_lock_that_the_panicking_code_holds() {
    static STATE: Mutex<()> = Mutex::new(());
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(app(&sentry).before_send(|mut event, _| {
            drop(STATE.lock());
            assert_ne!(event.exceptions()[0].message(), "unwelcome");
            event.tags_mut().insert("seen".into(), "yes".into());
            Some(event)
        }));
        let hold_and_panic = || {
            let _held = STATE.lock();
            panic!("welcome")
        };
        assert!(catch_unwind(|| panic!("unwelcome")).is_err());
        assert!(catch_unwind(hold_and_panic).is_err());
        flush(&router);

        let error = only(sentry.project("app").errors());
        assert_eq!(chain(&error), ["panic: welcome"]);
        assert_eq!(error["tags"]["seen"], "yes");
        assert_eq!(router.stats()[0].dropped_for(Category::Error, Reason::CallbackError), 1);
    });
}
