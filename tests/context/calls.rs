use serde_json::json;
use test_support::FakeSentry;
use tracing::{error, info_span};
use tracing_sentry_router::data::{Breadcrumb, Level, User};
use tracing_sentry_router::{
    add_breadcrumb, capture_error, capture_message, last_event_id, set_context, set_tag, set_user,
};

use crate::common::{app, only, run, run_on, shop, trace};

#[test]
fn calls_add_to_the_current_request_and_to_no_other() {
    #[derive(serde::Serialize)]
    struct Cart {
        items: Vec<u32>,
        r#type: &'static str,
    }
    let sentry = FakeSentry::start();
    run(shop(&sentry), || {
        info_span!("first").in_scope(|| {
            info_span!(target: "search", "child").in_scope(|| {
                set_tag("plan", "gold");
                set_user(User::default().with_id("7"));
                set_context("cart", Cart { items: vec![1, 2], r#type: "gift" });
                let mut crumb = Breadcrumb::new("ui", "clicked pay");
                crumb.data_mut().insert("button".into(), 2.into());
                add_breadcrumb(crumb);
            });
            error!(target: "billing", "failed");
        });
        info_span!("second").in_scope(|| error!("failed"));
    });
    let error = only(sentry.project("billing").errors());
    assert_eq!([&error["tags"]["plan"], &error["user"]["id"]], ["gold", "7"]);
    assert_eq!(error["contexts"]["cart"], json!({ "items": [1, 2], "type_": "gift" }));
    assert_eq!(error["breadcrumbs"]["values"][0]["data"]["button"], 2);
    let other = only(sentry.project("app").errors());
    assert!(
        [&other["tags"], &other["user"], &other["contexts"]["cart"], &other["breadcrumbs"]]
            .iter()
            .all(|part| part.is_null())
    );
}

#[test]
fn the_routers_tags_and_user_apply_unless_a_request_has_its_own() {
    let sentry = FakeSentry::start();
    let router = shop(&sentry).tag("tier", "option").build().unwrap();
    router.set_tag("tier", "router");
    router.set_user(User::default().with_username("operator"));
    run_on(&router, || {
        error!(target: "billing", "plain");
        info_span!("request", user.id = 7).in_scope(|| (set_tag("tier", "request"), error!("own")));
    });
    let (plain, own) =
        (only(sentry.project("billing").errors()), only(sentry.project("app").errors()));
    assert_eq!(
        (&plain["tags"], &plain["user"]),
        (&json!({ "tier": "router" }), &json!({ "username": "operator" }))
    );
    assert_eq!(
        (&own["tags"], &own["user"]),
        (&json!({ "tier": "request" }), &json!({ "id": "7" }))
    );
}

#[test]
fn a_direct_capture_is_routed_by_module_or_name_and_returns_its_id() {
    let sentry = FakeSentry::start();
    let failure = "x".parse::<u8>().unwrap_err();
    let router = shop(&sentry)
        .route(module_path!(), sentry.dsn("here"))
        .event_filter("off")
        .build()
        .unwrap();
    let ids = run_on(&router, || {
        let _request = info_span!("request", order = 7).entered();
        let ids = [
            capture_error!(&failure),
            capture_message!(route: "billing", Level::Fatal, "{} left", 0),
        ];
        assert_eq!(last_event_id(), ids[1]);
        assert_eq!(capture_message!(route: "off", tracing::Level::INFO, "silenced"), None);
        ids.map(|id| id.unwrap().to_string())
    });
    let (error, message) =
        (only(sentry.project("here").errors()), only(sentry.project("billing").errors()));
    assert_eq!([&error["event_id"], &message["event_id"]], ids.each_ref());
    assert_eq!(error["exception"]["values"][0]["mechanism"]["type"], "generic");
    assert_eq!([&message["level"], &message["logentry"]["formatted"]], ["fatal", "0 left"]);
    assert_eq!(message["extra"]["order"], 7);
    assert_eq!(trace(&error), trace(&message));
}

#[test]
fn a_capture_that_is_dropped_or_has_no_subscriber_returns_no_id() {
    let sentry = FakeSentry::start();
    run(app(&sentry).sample_rate(0.0), || {
        assert_eq!(capture_message!(Level::Error, "unsampled"), None)
    });
    assert_eq!(capture_message!(Level::Error, "no one listens"), None);
    assert!(sentry.project("app").errors().is_empty());
}
