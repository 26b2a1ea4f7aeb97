use sentry::protocol::{Attachment, Event, Exception, Frame, LogEntry, Mechanism, Stacktrace};
use sentry::{Breadcrumb, Level, User};
use serde_json::json;
use tracing_sentry_router::{Route, SentryLayer, capture_event, data, last_event_id, set_tag};
use tracing_subscriber::prelude::*;

use crate::common::{app, crumbs, flush, only, run, trace};
use crate::{billing, noisy, partner, routes, shared, with_sentry};

fn set_scope() {
    sentry::configure_scope(|scope| {
        scope.set_tag("plan", "host-gold");
        scope.set_user(Some(User { id: Some("host-ada".into()), ..User::default() }));
        scope.set_extra("cart", "host-teapot".into());
        scope.set_fingerprint(Some(&["host-print"]));
        scope.set_transaction(Some("host-checkout"));
        scope.set_level(Some(Level::Warning));
        let (filename, buffer) = ("host-file".into(), b"bytes".to_vec());
        scope.add_attachment(Attachment { filename, buffer, ..Attachment::default() });
    });
    add_breadcrumb("host-crumb");
}

fn add_breadcrumb(text: &str) {
    sentry::add_breadcrumb(Breadcrumb { message: Some(text.into()), ..Breadcrumb::default() });
}

#[test]
fn a_call_goes_where_its_crates_own_errors_go_under_the_id_that_it_returned() {
    with_sentry(|sentry| {
        let mut id = None;
        let table = routes(sentry).route("bridge::shared", "inherit").route("bridge::noisy", "off");
        run(table, || {
            id = Some(billing::say("own"));
            assert_eq!(last_event_id().unwrap().to_string(), id.unwrap().simple().to_string());
            billing::call(|| shared::say("inherited"));
            billing::call(|| partner::say("no entry"));
            noisy::say("off");
            noisy::call(|| sentry::capture_message("callback", Level::Error));
            tracing::info_span!("chosen", sentry.route = "bridge::billing")
                .in_scope(|| partner::say("chosen"));
        });
        let mut messages = sentry.project("billing").messages();
        messages.sort();
        assert_eq!(messages, ["chosen", "inherited", "own"]);
        assert_eq!(sentry.project("app").messages(), ["no entry", "callback"]);
        let errors = sentry.project("billing").errors();
        let own = errors.iter().find(|it| it["logentry"]["formatted"] == "own").unwrap();
        assert_eq!(own["event_id"], id.unwrap().simple().to_string());
        let frames = own["threads"]["values"][0]["stacktrace"]["frames"].as_array().unwrap();
        assert_eq!(frames.last().unwrap()["module"], "bridge::billing");
    });
}

#[test]
fn an_isolated_route_gets_only_its_own_calls_and_nothing_of_the_hubs_scope() {
    with_sentry(|sentry| {
        let isolated = Route::new(sentry.dsn("partner")).isolated(true).traces_sample_rate(1.0);
        run(routes(sentry).route("bridge::partner", isolated), || {
            set_scope();
            set_tag("ours", "host-tag");
            partner::say("its own");
            partner::job("its job");
            tracing::error!(target: "bridge::partner", "logged");
            partner::call(|| sentry::capture_message("host-callback", Level::Error));
        });
        let partner = sentry.project("partner");
        assert_eq!(partner.errors().len(), 2);
        assert!(partner.errors().iter().all(|error| error["level"] == "error"));
        assert!(partner.transactions().iter().any(|it| it["transaction"] == "its job"));
        for envelope in ["event", "transaction"].iter().flat_map(|kind| partner.envelopes(kind)) {
            assert!(!envelope.mentions("host-"));
        }
        assert_eq!(sentry.project("app").messages(), ["host-callback"]);
    });
}

#[test]
fn calls_logged_errors_and_panics_all_show_the_hubs_scope_and_the_requests() {
    with_sentry(|sentry| {
        run(app(sentry), || {
            let _request = tracing::info_span!("request", order = 7).entered();
            tracing::info!("before");
            set_scope();
            tracing::info!("after");
            set_tag("ours", "yes");
            billing::say("called");
            tracing::error!("logged");
            let id = sentry::last_event_id().unwrap().simple().to_string();
            assert_eq!(id, last_event_id().unwrap().to_string());
            std::panic::catch_unwind(|| panic!("broken")).unwrap_err();
        });
        let errors = sentry.project("app").errors();
        assert_eq!((errors.len(), sentry.project("app").envelopes("attachment").len()), (3, 3));
        for error in &errors {
            assert_eq!(error["tags"], json!({"plan": "host-gold", "ours": "yes"}));
            assert_eq!(error["extra"], json!({"cart": "host-teapot", "order": 7}));
            assert_eq!(error["user"]["id"], "host-ada");
            assert_eq!(error["fingerprint"], json!(["host-print"]));
            assert_eq!(error["level"], "warning");
            assert_eq!(crumbs(error)[..3], ["before", "host-crumb", "after"]);
            for id in ["trace_id", "span_id"] {
                assert_eq!(trace(error)[id], trace(&errors[0])[id]);
            }
        }
    });
}

#[test]
fn hooks_ignore_errors_sampling_and_scrubbing_apply_and_are_counted() {
    with_sentry(|sentry| {
        let table = routes(sentry)
            .route("bridge::noisy", Route::new(sentry.dsn("noisy")).sample_rate(0.0))
            .ignore_errors(["ignored"])
            .before_breadcrumb(|crumb, _| (crumb.message() != "private").then_some(crumb))
            .before_send(|event, _| (event.message() != Some("refused")).then_some(event));
        run(table, || {
            sentry::configure_scope(|scope| scope.set_extra("password", "hunter2".into()));
            ["private", "public"].into_iter().for_each(add_breadcrumb);
            for text in ["ignored", "refused", "token=hunter2"] {
                billing::say(text);
            }
            noisy::say("unsampled");
        });
        let billing = sentry.project("billing");
        let error = only(billing.errors());
        assert_eq!(crumbs(&error), ["public"]);
        assert_eq!(error["logentry"]["formatted"], "token=[Filtered]");
        assert_eq!(error["extra"]["password"], "[Filtered]");
        assert_eq!(billing.reported("event_processor", "error"), 1);
        assert_eq!(billing.reported("before_send", "error"), 1);
        assert_eq!(sentry.project("noisy").reported("sample_rate", "error"), 1);
    });
}

#[test]
fn an_event_of_the_sdk_keeps_its_own_release_message_and_stack() {
    with_sentry(|sentry| {
        let frame = Frame {
            function: Some("scripts::run".into()),
            filename: Some("run.rs".into()),
            lineno: Some(4),
            ..Frame::default()
        };
        let stacktrace = Some(Stacktrace { frames: vec![frame], ..Stacktrace::default() });
        let event = Event {
            logentry: Some(LogEntry { message: "%s failed".into(), params: vec!["import".into()] }),
            exception: vec![Exception { ty: "Oops".into(), stacktrace, ..Exception::default() }]
                .into(),
            release: Some("scripts@2".into()),
            environment: Some("staging".into()),
            ..Event::default()
        };
        run(app(sentry).release("shop@1"), || _ = sentry::capture_event(event));
        let error = only(sentry.project("app").errors());
        assert_eq!(
            (&error["release"], &error["environment"]),
            (&json!("scripts@2"), &json!("staging"))
        );
        assert_eq!(error["logentry"]["formatted"], "import failed");
        let frame = &error["exception"]["values"][0]["stacktrace"]["frames"][0];
        assert_eq!((&frame["function"], &frame["lineno"]), (&json!("scripts::run"), &json!(4)));
    });
}

#[test]
fn an_event_that_is_built_by_hand_is_routed_and_wins_over_its_context() {
    with_sentry(|sentry| {
        let mut event = data::Event::new(data::Level::Fatal, "script failed");
        event.set_logger("scripts");
        event.exceptions_mut().push(data::Exception::new("TypeError", "secret=hunter2"));
        event.tags_mut().insert("plan".into(), "own".into());
        event.attachments_mut().push(data::Attachment::new("script.js", "x()"));
        *event.fingerprint_mut() = vec!["a, b".into()];
        let mut id = None;
        run(routes(sentry).release("shop@1"), || {
            let _request = tracing::info_span!("request", tags.plan = "span", order = 7).entered();
            id = capture_event!(route: "bridge::billing", event);
        });
        let error = only(sentry.project("billing").errors());
        assert_eq!(error["event_id"], id.unwrap().to_string());
        for (pointer, expected) in [
            ("/level", json!("fatal")),
            ("/logger", json!("scripts")),
            ("/release", json!("shop@1")),
            ("/tags/plan", json!("own")),
            ("/extra/order", json!(7)),
            ("/fingerprint", json!(["a, b"])),
            ("/exception/values/0/value", json!("secret=[Filtered]")),
        ] {
            assert_eq!(error.pointer(pointer), Some(&expected), "{pointer}");
        }
        assert_eq!(sentry.project("billing").envelopes("attachment").len(), 1);
    });
}

#[test]
#[expect(deprecated, reason = "programs that move over have this layer")]
fn the_sdks_own_layer_and_panic_hook_add_no_duplicates() {
    with_sentry(|sentry| {
        std::panic::set_hook(Box::new(|_| {
            let mechanism = Some(Mechanism { ty: "panic".into(), ..Mechanism::default() });
            let exception = vec![Exception { mechanism, ..Exception::default() }].into();
            sentry::capture_event(Event { exception, ..Event::default() });
        }));
        let router = app(sentry).traces_sample_rate(1.0).build().unwrap();
        let layers = tracing_subscriber::registry().with(sentry::integrations::tracing::layer());
        layers.with(SentryLayer::routed(&router)).init();
        tracing::info_span!("request").in_scope(|| {
            tracing::info!("step");
            tracing::error!("logged");
            std::panic::catch_unwind(|| panic!("broken")).unwrap_err();
        });
        drop(std::panic::take_hook());
        flush(&router);
        let (errors, transaction) =
            (sentry.project("app").errors(), only(sentry.project("app").transactions()));
        assert_eq!(errors.len(), 2);
        assert_eq!(crumbs(&errors[0]), ["step"]);
        assert_eq!(trace(&errors[0])["trace_id"], trace(&transaction)["trace_id"]);
    });
}
