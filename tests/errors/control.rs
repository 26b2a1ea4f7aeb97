use std::num::ParseIntError;
use std::time::Duration;

use test_support::{FakeSentry, in_own_process};
use tracing::{error, info, info_span};
use tracing_sentry_router::data::{Event, Hint, Level, User};
use tracing_sentry_router::{Category, Reason, Route, Router, capture_message};

use crate::common::{app, crumbs, flush, install, only, run, run_on, shop};
use crate::fixtures::{SaveError, bad_number, chain, disk_full, dynamic};

const HOUR: Duration = Duration::from_secs(3600);

fn dropped(router: &Router, reason: Reason) -> u64 {
    router.stats().iter().map(|stats| stats.dropped_for(Category::Error, reason)).sum()
}

#[test]
fn sample_rate_keeps_its_share_per_route_and_counts_the_rest() {
    let sentry = FakeSentry::start();
    let builder = app(&sentry).route("billing", Route::new(sentry.dsn("billing")).sample_rate(1.0));
    run(builder.sample_rate(0.25).attach_stacktrace(false).max_breadcrumbs(0), || {
        (0..2000).for_each(|_| error!("sampled"));
        (0..20).for_each(|_| error!(target: "billing", "kept"));
    });
    let app = sentry.project("app");
    let kept = app.errors().len() as u64;
    assert!((380..620).contains(&kept), "{kept} is more than six deviations from 500");
    assert_eq!(app.reported("sample_rate", "error"), 2000 - kept);
    assert_eq!(sentry.project("billing").errors().len(), 20);
}

#[test]
fn the_error_sampler_wins_over_the_rate_and_may_answer_with_a_boolean() {
    let sentry = FakeSentry::start();
    let builder = app(&sentry)
        .sample_rate(0.0)
        .error_sampler(|event, hint| event.level() == Level::Fatal || hint.error().is_some());
    let router = run(builder, || {
        error!("plain");
        error!(sentry.level = "fatal", "fatal");
        error!(error = dynamic(&disk_full()), "with an error");
    });
    assert_eq!(sentry.project("app").messages(), ["fatal", "with an error"]);
    assert_eq!(dropped(&router, Reason::SampleRate), 1);
}

#[test]
fn ignore_errors_takes_text_or_a_regex_on_the_message_or_any_exception() {
    let sentry = FakeSentry::start();
    let router = run(
        app(&sentry).ignore_errors(["broken pipe", r"regex:^timeout after \d+$", "ParseIntError"]),
        || {
            error!("write: broken pipe (os error 32)");
            error!("timeout after 30");
            error!(error = dynamic(&SaveError(bad_number().into())), "by a cause's type");
            error!("timeout after a while");
        },
    );
    assert_eq!(sentry.project("app").messages(), ["timeout after a while"]);
    assert_eq!(dropped(&router, Reason::EventProcessor), 3);
}

#[test]
fn processors_run_before_before_send_and_a_routes_hooks_before_the_shared_ones() {
    let sentry = FakeSentry::start();
    let step = |name: &'static str| {
        move |mut event: Event, _: &Hint<'_>| {
            event.set_message(Some(format!("{} > {name}", event.message()?)));
            Some(event)
        }
    };
    let billing = Route::new(sentry.dsn("billing"))
        .before_send(step("own send"))
        .event_processor(step("own processor"));
    run(
        app(&sentry)
            .route("billing", billing)
            .before_send(step("send"))
            .event_processor(step("processor")),
        || {
            error!(target: "billing", "start");
            error!("start");
        },
    );
    assert_eq!(
        sentry.project("billing").messages(),
        ["start > own processor > processor > own send > send"]
    );
    assert_eq!(sentry.project("app").messages(), ["start > processor > send"]);
}

#[test]
fn a_hook_edits_a_typed_event_and_can_downcast_the_original_error() {
    let sentry = FakeSentry::start();
    let builder = app(&sentry).before_send(|mut event, hint| {
        let kind = format!("{:?}", hint.error()?.downcast_ref::<ParseIntError>()?.kind());
        event.tags_mut().insert(kind, format!("{} {}", hint.route(), hint.metadata()?.target()));
        event.set_level(Level::Warning);
        event.exceptions_mut()[0].set_message("redacted");
        event.extra_mut().remove("input");
        event.breadcrumbs_mut().clear();
        *event.user_mut() = User::default();
        Some(event)
    });
    let router = run(builder, || {
        let _request = info_span!("request", user.id = 7, input = "x").entered();
        error!(target: "parser", error = dynamic(&disk_full()));
        error!(target: "parser", error = dynamic(&bad_number()));
    });
    let error = only(sentry.project("app").errors());
    assert_eq!([&error["tags"]["InvalidDigit"], &error["level"]], ["fallback parser", "warning"]);
    assert_eq!(chain(&error), ["ParseIntError: redacted"]);
    assert!(
        [&error["user"], &error["extra"], &error["breadcrumbs"]].iter().all(|part| part.is_null())
    );
    assert!(!error.to_string().contains("invalid digit"), "the fingerprint follows the edit");
    assert_eq!(dropped(&router, Reason::BeforeSend), 1);
}

#[test]
fn before_breadcrumb_changes_or_drops_the_breadcrumbs_of_its_route() {
    let sentry = FakeSentry::start();
    let mail = Route::new(sentry.dsn("mail")).before_breadcrumb(|mut crumb, _| {
        crumb.set_message(format!("mail to {}", crumb.data().get("domain")?));
        Some(crumb)
    });
    run(app(&sentry).route("mail", mail), || {
        info!(target: "mail", "polling");
        info!(target: "mail", domain = "example.com", "mail to ada@example.com");
        info!("untouched");
        error!("failed");
    });
    assert_eq!(crumbs(&only(sentry.project("app").errors())), ["mail to example.com", "untouched"]);
}

#[test]
fn a_hook_that_panics_or_logs_loses_at_most_its_own_item() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let builder = app(&sentry)
            .before_breadcrumb(|_, _| panic!("in before_breadcrumb"))
            .before_send(|event, _| {
                info_span!("hook").in_scope(|| error!("from the hook"));
                capture_message!(Level::Error, "from the hook");
                assert_ne!(event.message(), Some("first"));
                Some(event)
            });
        let router = install(builder);
        error!("first");
        error!("second");
        flush(&router);
        assert_eq!(sentry.project("app").messages(), ["second"]);
        assert_eq!(dropped(&router, Reason::CallbackError), 1);
    });
}

#[test]
fn the_throttle_sends_a_few_of_each_issue_and_counts_the_rest() {
    let sentry = FakeSentry::start();
    run(app(&sentry).issue_throttle(3, HOUR), || {
        for attempt in 0..10_000 {
            error!("{} on attempt {attempt}", ["cache is cold", "queue is full"][attempt % 2]);
        }
    });
    let inbox = sentry.project("app");
    let count =
        |start: &str| inbox.messages().iter().filter(|message| message.starts_with(start)).count();
    assert_eq!((count("cache"), count("queue")), (3, 3));
    assert_eq!(inbox.reported("event_processor", "error"), 9994);
}

#[test]
fn the_next_event_of_a_throttled_issue_says_how_many_were_held_back() {
    let sentry = FakeSentry::start();
    let router = app(&sentry)
        .issue_throttle(1, Duration::from_millis(50))
        .attach_stacktrace(false)
        .build()
        .unwrap();
    let held_back = run_on(&router, || {
        // Tries until an event follows some that were held back.
        let mut passed =
            std::iter::repeat_with(|| capture_message!(Level::Error, "flapping").is_some());
        passed.find(|&has_passed| !has_passed);
        1 + passed.take_while(|&has_passed| !has_passed).count()
    });
    assert_eq!(
        sentry.project("app").errors().last().unwrap()["contexts"]["throttle"]["held_back"],
        held_back
    );
}

#[test]
fn a_budget_belongs_to_a_project_and_is_not_spent_on_dropped_events() {
    let sentry = FakeSentry::start();
    let builder = shop(&sentry)
        .route("ledger", sentry.dsn("billing"))
        .event_budget(5, HOUR)
        .ignore_errors(["noise"]);
    let router = run(builder, || {
        for _ in 0..10 {
            error!(target: "billing", "noise");
            error!(target: "billing", "declined");
            error!(target: "ledger", "unbalanced");
        }
        error!(target: "search", "stale");
    });
    assert_eq!(
        sentry.project("billing").messages(),
        ["declined", "unbalanced", "declined", "unbalanced", "declined"]
    );
    assert_eq!(sentry.project("search").messages(), ["stale"]);
    assert_eq!(dropped(&router, Reason::RateLimitBackoff), 15);
}
