use std::sync::Arc;
use std::thread;

use sentry::test::TestTransport;
use sentry::{Client, ClientOptions, Hub, SentryFutureExt};
use test_support::PATIENCE;

use crate::common::{app, flush, install, run};
use crate::{billing, routes, with_sentry};

fn own_options(transport: &Arc<TestTransport>) -> ClientOptions {
    ClientOptions::new().dsn("https://key@sentry.invalid/1").transport(transport.clone())
}

#[test]
fn every_thread_and_task_is_bridged_whichever_thread_touched_the_hub_first() {
    with_sentry(|sentry| {
        thread::spawn(Hub::current).join().unwrap();
        let _made_earlier = Hub::current();
        let router = install(routes(sentry));
        billing::say("here");
        thread::spawn(|| billing::say("thread")).join().unwrap();
        let task = async { billing::say("task") }.bind_hub(Hub::new_from_top(Hub::main()));
        let runtime = tokio::runtime::Runtime::new().unwrap();
        runtime.block_on(runtime.spawn(task)).unwrap();
        flush(&router);
        assert_eq!(sentry.project("billing").messages(), ["here", "thread", "task"]);
    });
}

#[test]
fn a_client_that_the_program_bound_earlier_keeps_its_events() {
    with_sentry(|sentry| {
        let own = TestTransport::new();
        Hub::main().bind_client(Some(Arc::new(Client::with_options(own_options(&own)))));
        run(app(sentry), || _ = billing::say("theirs"));
        assert_eq!(own.fetch_and_clear_events().len(), 1);
        assert!(sentry.project("app").errors().is_empty());
    });
}

#[test]
fn a_client_that_the_program_binds_later_gets_the_events_of_older_hubs_too() {
    with_sentry(|sentry| {
        let (router, own) = (install(app(sentry)), TestTransport::new());
        let older = Hub::new_from_top(Hub::current());
        let _guard = sentry::init(own_options(&own));
        run(app(sentry), || _ = billing::say("after another layer"));
        older.capture_message("older", sentry::Level::Error);
        sentry::configure_scope(|scope| scope.set_tag("theirs", 1));
        tracing::error!("ours");
        flush(&router);
        assert_eq!(own.fetch_and_clear_events().len(), 2);
        assert_eq!(sentry.project("app").messages(), ["ours"]);
        assert!(sentry.project("app").errors()[0]["tags"]["theirs"].is_null());
    });
}

#[test]
fn a_call_goes_to_the_current_subscribers_router_and_the_clients_flush_waits_for_it() {
    with_sentry(|sentry| {
        for project in ["first", "second"] {
            run(
                tracing_sentry_router::Router::builder().route("bridge", sentry.dsn(project)),
                || {
                    sentry::capture_message(project, sentry::Level::Info);
                    assert!(Hub::current().client().unwrap().flush(Some(PATIENCE)));
                    assert_eq!(sentry.project(project).messages(), [project]);
                },
            );
        }
    });
}

#[test]
fn a_copy_of_the_bridges_client_is_bridged_too() {
    with_sentry(|sentry| {
        run(app(sentry), || {
            let options = Hub::main().client().unwrap().options().clone().release("copy@1");
            Hub::main().bind_client(Some(Arc::new(Client::with_options(options))));
            billing::say("copied");
        });
        assert_eq!(sentry.project("app").errors()[0]["release"], "copy@1");
    });
}

#[test]
fn what_waits_for_its_stack_is_sent_when_the_process_exits() {
    if test_support::is_child() {
        let dsn = std::env::var("BILLING_DSN").unwrap();
        install(tracing_sentry_router::Router::builder().route("bridge::billing", dsn));
        billing::say("last words");
        std::process::exit(0);
    }
    let sentry = test_support::FakeSentry::start();
    let mut child = test_support::child_command();
    assert!(child.env("BILLING_DSN", sentry.dsn("billing")).output().unwrap().status.success());
    assert_eq!(sentry.project("billing").messages(), ["last words"]);
}

#[test]
fn an_error_that_is_logged_after_the_threads_hub_is_destroyed_does_not_panic() {
    struct LogsLast;
    impl Drop for LogsLast {
        fn drop(&mut self) {
            tracing::error!("last");
        }
    }
    thread_local!(static LAST: LogsLast = const { LogsLast });
    let stderr = test_support::in_own_process(|| {
        let sentry = test_support::FakeSentry::start();
        let router = install(app(&sentry));
        thread::spawn(|| LAST.with(|_| tracing::error!("first"))).join().unwrap();
        flush(&router);
        assert_eq!(sentry.project("app").messages(), ["first", "last"]);
    });
    assert!(!stderr.unwrap_or_default().contains("panicked"));
}
