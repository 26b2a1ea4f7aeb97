//! The profile of a program's start.

use test_support::{FakeSentry, in_own_process};
use tracing_sentry_router::TraceLifecycle;

use crate::common::{flush, only, trace};
use crate::support::{Samples, application_work, busy, office, wait_until_sampled};

#[test]
fn a_launch_is_one_trace_with_a_profile_for_each_project_whose_code_ran() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = office(&sentry).profile_launch(true).build().unwrap();
        wait_until_sampled();
        busy(200, payroll::pay_everyone);
        busy(200, application_work);
        flush(&router);
        assert!(sentry.project("app").transactions().is_empty());
        router.finish_launch();
        busy(100, thumbnails::render);
        router.finish_launch();
        flush(&router);

        let [app, payroll] = ["app", "payroll"].map(|to| only(sentry.project(to).transactions()));
        assert_eq!([&app["transaction"], &trace(&app)["op"]], ["app.launch"; 2]);
        assert!(
            app["timestamp"].as_f64().unwrap() - app["start_timestamp"].as_f64().unwrap() >= 0.4
        );
        assert_eq!(trace(&payroll)["trace_id"], trace(&app)["trace_id"]);
        assert_eq!(trace(&payroll)["parent_span_id"], trace(&app)["span_id"]);
        assert!(sentry.project("thumbnails").transactions().is_empty());

        let [app, payroll] = ["app", "payroll"].map(|to| Samples::sent_to(&sentry, to));
        assert!(app.count("profiling::support::application_work") >= 10);
        assert_eq!(app.count("payroll::"), 0);
        assert!(payroll.0.len() >= 10 && payroll.count("payroll::") == payroll.0.len());
    });
}

#[test]
fn shutting_down_finishes_a_launch_even_for_a_route_that_streams() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let builder = office(&sentry).profile_launch(true).trace_lifecycle(TraceLifecycle::Stream);
        let guard = builder.shutdown_timeout(test_support::PATIENCE).build().unwrap().guard();
        wait_until_sampled();
        busy(100, application_work);
        drop(guard);

        assert_eq!(
            only(sentry.project("app").payloads("profile"))["transaction"]["name"],
            "app.launch"
        );
    });
}
