use test_support::FakeSentry;
use tracing::{error, info_span};
use tracing_sentry_router::data::Feedback;
use tracing_sentry_router::{capture_feedback, last_event_id};

use crate::common::{only, run, run_on, shop};

#[test]
fn feedback_finds_the_project_of_its_error_from_another_router() {
    let sentry = FakeSentry::start();
    let shown = run_on(&shop(&sentry).build().unwrap(), || {
        (error!(target: "billing", "declined"), last_event_id()).1.unwrap().to_string()
    });
    run(shop(&sentry).sample_rate(0.0), || {
        let _request = info_span!("feedback_form", user.id = 7).entered();
        let mut feedback = Feedback::new("I paid with password=hunter2");
        feedback.set_email(Some("ada@example.com".into()));
        feedback.set_event_id(shown.parse().ok());
        assert!(capture_feedback!(feedback).is_some());
    });
    let sent = only(sentry.project("billing").payloads("feedback"));
    let expected = serde_json::json!({ "message": "I paid with password=[Filtered]", "contact_email": "ada@example.com", "associated_event_id": shown });
    assert_eq!((&sent["contexts"]["feedback"], &sent["user"]["id"]), (&expected, &"7".into()));
}

#[test]
fn other_feedback_is_routed_by_module_or_name_and_its_losses_are_counted() {
    let sentry = FakeSentry::start();
    let builder = shop(&sentry).route(module_path!(), sentry.dsn("here"));
    run(
        builder.before_send_feedback(|feedback| (feedback.message() != "spam").then_some(feedback)),
        || {
            capture_feedback!(route: "search", Feedback::new("by name"));
            assert_eq!(
                ["by module", "spam", " "]
                    .map(|text| capture_feedback!(Feedback::new(text)).is_some()),
                [true, false, false]
            );
        },
    );
    let message = |project| {
        only(sentry.project(project).payloads("feedback"))["contexts"]["feedback"]["message"]
            .clone()
    };
    assert_eq!([message("here"), message("search")], ["by module", "by name"]);
    assert_eq!(
        ["before_send", "invalid"]
            .map(|reason| sentry.project("here").reported(reason, "feedback")),
        [1, 1]
    );
}
