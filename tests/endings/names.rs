//! Reading debug information, when that is slow, needless or impossible for a moment.

use std::alloc::{GlobalAlloc, Layout, System};
use std::fs::File;
use std::panic::catch_unwind;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use test_support::{FakeSentry, is_child};
use tracing::{error, info_span};
use tracing_sentry_router::{Category, Reason};

use crate::common::{flush, install, only, texts};
use crate::harness::*;

/// While it is set, the thread that reads debug information gets no memory and has to wait.
static IS_READING_STUCK: AtomicBool = AtomicBool::new(false);
static ALLOCATED: AtomicUsize = AtomicUsize::new(0);

#[global_allocator]
static ALLOCATOR: Watched = Watched;
struct Watched;

fn is_reader() -> bool {
    let mut name = [0_u8; 16];
    // SAFETY: the call writes at most 16 bytes.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    name.starts_with(b"sentry-symbols")
}

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.fetch_add(layout.size(), SeqCst);
        while layout.size() > 16 * 1024 && IS_READING_STUCK.load(SeqCst) && is_reader() {
            std::thread::sleep(Duration::from_millis(1));
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn exit_gives_up_on_names_and_sends_addresses_with_their_images() {
    let Some(ended) = run(|| {
        IS_READING_STUCK.store(true, SeqCst);
        install(routes().shutdown_timeout(Duration::from_secs(4)));
        error!("last words");
        catch_unwind(|| info_span!(target: "search", "find").in_scope(|| panic!("lost")))
            .unwrap_err();
    }) else {
        return;
    };
    assert_eq!(ended.events(), ["app last words", "search panic: lost"]);
    for project in ["app", "search"] {
        let error = only(ended.sentry.project(project).errors());
        assert!(frames(&error)[0]["instruction_addr"].is_string());
        assert!(error["debug_meta"]["images"][0]["debug_id"].is_string());
    }
}

#[test]
fn an_error_without_names_reaches_the_spool() {
    if is_child() {
        IS_READING_STUCK.store(true, SeqCst);
        install(routes().shutdown_timeout(Duration::from_secs(4)));
        return error!("last words");
    }
    let (sentry, spool) = (FakeSentry::down(), tempfile::tempdir().unwrap());
    assert!(
        child(&sentry).env("SENTRY_SPOOL_DIR", spool.path()).output().unwrap().status.success()
    );
    sentry.come_up();
    flush(&crate::common::app(&sentry).spool_dir(spool.path()).build().unwrap());
    assert_eq!(sentry.project("app").messages(), ["last words"]);
}

#[test]
fn a_caught_panic_does_not_wait_for_names_and_is_still_routed_by_them() {
    let Some(ended) = run(|| {
        IS_READING_STUCK.store(true, SeqCst);
        let router = install(routes());
        let before = ALLOCATED.load(SeqCst);
        catch_unwind(|| billing::run(|| panic!("caught"))).unwrap_err();
        assert!(ALLOCATED.load(SeqCst) - before < 8 << 20);
        assert!(!router.flush(Duration::from_millis(20)), "the panic is still on its way");
        IS_READING_STUCK.store(false, SeqCst);
    }) else {
        return;
    };
    assert_eq!(ended.events(), ["billing panic: caught"], "{}", ended.stderr);
}

#[test]
fn nothing_is_read_for_a_panic_that_no_route_would_send() {
    let ended = run(|| {
        let router = install(routes().sample_rate(0.0).send_client_reports(false));
        let before = ALLOCATED.load(SeqCst);
        catch_unwind(|| panic!("unsampled")).unwrap_err();
        flush(&router);
        assert!(ALLOCATED.load(SeqCst) - before < 1 << 20);
        let stats = router.stats();
        let counted = stats.iter().map(|it| it.dropped_for(Category::Error, Reason::SampleRate));
        assert_eq!(counted.sum::<u64>(), 1);
    });
    ended.inspect(|ended| assert!(ended.status.success(), "{}", ended.stderr));
}

#[test]
fn panics_that_wait_for_names_are_bounded_and_the_rest_are_counted() {
    let ended = run(|| {
        IS_READING_STUCK.store(true, SeqCst);
        std::panic::set_hook(Box::new(|_| ()));
        let router = install(routes().issue_throttle(1, Duration::from_secs(600)));
        (0..100).for_each(|_| tracing::info!("{}", "a long breadcrumb ".repeat(60)));
        (0..400).for_each(|_| drop(catch_unwind(|| panic!("again"))));
        IS_READING_STUCK.store(false, SeqCst);
        flush(&router);
        let stats = router.stats().into_iter().find(|it| it.sent(Category::Error) == 1).unwrap();
        assert_eq!(stats.dropped(Category::Error), 399);
        assert!(stats.dropped_for(Category::Error, Reason::QueueOverflow) > 200);
    });
    ended.inspect(|ended| assert!(ended.status.success(), "{}", ended.stderr));
}

#[test]
fn names_are_found_again_after_file_descriptors_ran_out() {
    #[inline(never)]
    fn fail() {
        error!("failed");
    }
    let Some(ended) = run(|| {
        let router = install(routes());
        let limit = libc::rlimit { rlim_cur: 64, rlim_max: 64 };
        // SAFETY: `limit` outlives the call.
        assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }, 0);
        let mut files: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
        for _ in 0..2 {
            fail();
            router.flush(Duration::from_millis(500));
            files.clear();
        }
    }) else {
        return;
    };
    let errors = ended.sentry.project("app").errors();
    let names = |index: usize| texts(frames(&errors[index]), "function");
    assert!(!names(0).iter().any(|name| name.ends_with("::fail")), "{:?}", names(0));
    assert!(names(1).iter().any(|name| name.ends_with("::fail")), "{:?}", names(1));
}
