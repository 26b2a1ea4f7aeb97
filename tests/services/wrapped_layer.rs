//! These also fail if `tracing-subscriber` changes how it finds a layer's filter.

use test_support::{FakeSentry, in_own_process};
use tracing::level_filters::LevelFilter;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber, error, info, info_span, trace};
use tracing_sentry_router::tower::ServerLayer;
use tracing_sentry_router::{SentryLayer, set_tag};
use tracing_subscriber::registry::{Data, LookupSpan, Registry};
use tracing_subscriber::{EnvFilter, prelude::*, registry, reload};

use crate::common::{Console, crumbs, flush, only, shop};
use crate::handlers::{drive, service};

/// Checks spans, events, a direct call and a panic, and that the console still sees `trace`.
fn works_whole(set_up: impl FnOnce(SentryLayer, &Console)) {
    let stderr = in_own_process(|| {
        let (sentry, console) = (FakeSentry::start(), Console::default());
        let router =
            shop(&sentry).traces_sample_rate(1.0).attach_stacktrace(false).build().unwrap();
        set_up(SentryLayer::routed(&router), &console);
        set_tag("outside", "yes");
        std::panic::catch_unwind(|| panic!("before any record")).unwrap_err();
        info_span!(target: "billing", "request").in_scope(|| {
            set_tag("plan", "gold");
            trace!(target: "billing", "detail");
            info!(target: "billing", "step");
            error!(target: "billing", "declined");
        });
        flush(&router);
        let (panic, error) =
            (only(sentry.project("app").errors()), only(sentry.project("billing").errors()));
        assert_eq!([&panic["tags"]["outside"], &error["tags"]["plan"]], ["yes", "gold"]);
        assert_eq!(crumbs(&error), ["step"]);
        assert_eq!(sentry.project("billing").transactions().len(), 1);
        assert!(console.lines().contains(&"request: detail".to_owned()));
    });
    assert!(stderr.is_none_or(|stderr| !stderr.contains("warning")));
}

#[test]
fn behind_reload_the_layer_works_whole() {
    works_whole(|ours, console| {
        registry().with(reload::Layer::new(ours).0).with(console.layer()).init()
    });
}

#[test]
fn behind_reload_and_below_a_global_filter_the_layer_works_whole() {
    works_whole(|ours, console| {
        let filter = EnvFilter::new("billing=trace,search=error");
        registry().with(console.layer()).with(reload::Layer::new(ours).0).with(filter).init();
    });
}

#[test]
fn put_in_later_through_reload_the_layer_works_whole() {
    works_whole(|ours, console| {
        let (slot, handle) = reload::Layer::new(None::<SentryLayer>);
        registry().with(slot).with(console.layer()).init();
        handle.reload(Some(ours)).unwrap();
    });
}

#[test]
fn in_an_option_a_box_and_a_list_the_layer_works_whole() {
    works_whole(|ours, console| {
        registry().with(Some(vec![ours.boxed()])).with(console.layer()).init()
    });
}

#[test]
fn under_a_filter_that_hides_nothing_the_layer_works_whole() {
    works_whole(|ours, console| {
        registry().with(ours.with_filter(LevelFilter::INFO)).with(console.layer()).init()
    });
}

/// A subscriber that looks spans up, but has no per-layer filters and cannot be downcast.
struct Custom(Registry);

impl Subscriber for Custom {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn new_span(&self, attributes: &Attributes<'_>) -> Id {
        self.0.new_span(attributes)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn event(&self, _: &Event<'_>) {}

    fn enter(&self, id: &Id) {
        self.0.enter(id);
    }

    fn exit(&self, id: &Id) {
        self.0.exit(id);
    }

    fn clone_span(&self, id: &Id) -> Id {
        self.0.clone_span(id)
    }

    fn try_close(&self, id: Id) -> bool {
        self.0.try_close(id)
    }

    fn current_span(&self) -> tracing_core::span::Current {
        self.0.current_span()
    }
}

impl<'a> LookupSpan<'a> for Custom {
    type Data = Data<'a>;

    fn span_data(&'a self, id: &Id) -> Option<Data<'a>> {
        self.0.span_data(id)
    }
}

#[test]
fn on_a_custom_subscriber_the_layer_works_whole() {
    works_whole(|ours, console| Custom(registry()).with(console.layer()).with(ours).init());
}

#[test]
fn a_filter_around_the_layer_is_warned_of_once_and_does_not_hide_the_server_layer() {
    let stderr = in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = shop(&sentry).build().unwrap();
        registry().with(SentryLayer::routed(&router).with_filter(LevelFilter::WARN)).init();
        drive(service().layer(ServerLayer::new()), &["/visit/ada", "/visit/nobody"], &[]);
        flush(&router);
        let errors = sentry.project("billing").errors();
        assert!(errors[0]["user"]["id"] == "ada" && errors[1]["user"].is_null());
    });
    let Some(stderr) = stderr else { return };
    assert_eq!(stderr.matches("remove `with_filter`").count(), 1, "{stderr}");
}
