//! Random trees of spans, direct calls and callbacks, over random tables.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use regex::Regex;
use test_support::FakeSentry;
use tracing::{error, info, info_span};
use tracing_sentry_router::{Builder, Category, Route, Router};

use crate::common::run;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Crate {
    App,
    Billing,
    Partner,
}

#[derive(Clone, Debug)]
enum Step {
    Set(Crate),
    Fail(Crate),
    Span(Crate, Vec<Step>),
}

/// For each crate, whether it has a project. Then whether the partner is `off` if it has none,
/// whether `filter` hides spans, and whether half of the errors are sampled out.
type Table = ([bool; 3], bool, bool, bool);

const PROJECTS: [&str; 3] = ["app", "billing", "partner"];

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let owner = || prop_oneof![Just(Crate::App), Just(Crate::Billing), Just(Crate::Partner)];
    let leaf = prop_oneof![owner().prop_map(Step::Set), owner().prop_map(Step::Fail)];
    let step = leaf.prop_recursive(3, 16, 4, move |inner| {
        (owner(), prop::collection::vec(inner, 0..4))
            .prop_map(|(owner, steps)| Step::Span(owner, steps))
    });
    prop::collection::vec(step, 1..5)
}

fn configure(
    sentry: &FakeSentry,
    ([app, billing, partner], is_off, is_strict, samples): Table,
) -> Builder {
    let mut builder =
        Router::builder().traces_sample_rate(1.0).log_filter("info").attach_stacktrace(false);
    builder = builder.filter(if is_strict { "warn" } else { "info" });
    builder = builder.sample_rate(if samples { 0.5 } else { 1.0 });
    if app {
        builder = builder.fallback(sentry.dsn("app"));
    }
    builder = builder.route("billing", if billing { sentry.dsn("billing") } else { "off".into() });
    match (partner, is_off) {
        (true, _) => builder.route("partner", Route::new(sentry.dsn("partner")).isolated(true)),
        (false, true) => builder.route("partner", "off"),
        (false, false) => builder
            .route("partner", Route::new(sentry.dsn("partner")).isolated(true).enabled(false)),
    }
}

/// Each marker names its side and its request. `errors` gets the message of each error, by crate.
fn perform(steps: &[Step], request: usize, errors: &mut [Vec<String>; 3]) {
    for step in steps {
        let (Step::Set(owner) | Step::Fail(owner) | Step::Span(owner, _)) = step;
        let marker =
            format!("{}_of_{request}", if *owner == Crate::Partner { "theirs" } else { "hosts" });
        match step {
            Step::Set(Crate::Partner) => partner::set_all(&marker),
            Step::Set(Crate::App) => crate::set_all(&marker),
            Step::Set(Crate::Billing) => info!(target: "billing", { user.id = marker }, "{marker}"),
            Step::Fail(_) => {
                let message = format!("{marker} error {}", errors[*owner as usize].len());
                match owner {
                    Crate::App => error!("{message}"),
                    Crate::Billing => error!(target: "billing", "{message}"),
                    Crate::Partner => partner::fail(&message),
                }
                errors[*owner as usize].push(message);
            }
            Step::Span(_, steps) => in_span(*owner, &marker, || perform(steps, request, errors)),
        }
    }
}

fn in_span(owner: Crate, marker: &str, work: impl FnOnce()) {
    match owner {
        Crate::App => info_span!("step", marker).in_scope(work),
        Crate::Billing => {
            info_span!(target: "billing", "step", tags.marker = marker).in_scope(work)
        }
        Crate::Partner => partner::in_span(marker, work),
    }
}

proptest! {
    #![proptest_config(Config { cases: 60, rng_seed: RngSeed::Fixed(13), failure_persistence: None, ..Config::default() })]

    #[test]
    fn no_marker_crosses_a_boundary_and_each_error_arrives_once_or_is_counted(
        table in any::<Table>(),
        requests in prop::collection::vec((0..3usize, steps()), 2..4),
    ) {
        let (sentry, mut errors) = (FakeSentry::start(), Default::default());
        let router = run(configure(&sentry, table), || {
            for (request, (root, steps)) in requests.iter().enumerate() {
                let root = [Crate::App, Crate::Billing, Crate::Partner][*root];
                perform(&[Step::Span(root, steps.clone())], request, &mut errors);
            }
        });
        let markers = Regex::new(r"(hosts|theirs)_of_(\d)").unwrap();
        for (index, project) in PROJECTS.into_iter().enumerate().filter(|(index, _)| table.0[*index]) {
            let inbox = sentry.project(project);
            let others = inbox.requests.iter().filter(|it| it.envelope.items_of("log").next().is_none());
            let others = others.map(|it| String::from_utf8_lossy(&it.envelope.bytes).into_owned());
            for text in inbox.batched("log").iter().map(ToString::to_string).chain(others) {
                let found: Vec<_> = markers.captures_iter(&text).collect();
                prop_assert!(found.iter().all(|it| (&it[1] == "theirs") == (project == "partner")), "{text}");
                prop_assert!(found.iter().all(|it| it[2] == found[0][2]), "{text}");
            }

            let (logged, arrived): (&Vec<_>, _) = (&errors[index], inbox.messages());
            let stats = router.stats();
            let own = stats.iter().find(|it| sentry.dsn(project).ends_with(&it.project()["http://".len()..]));
            prop_assert_eq!(arrived.len() as u64 + own.unwrap().dropped(Category::Error), logged.len() as u64);
            prop_assert!(arrived.iter().all(|it| logged.contains(it) && arrived.iter().filter(|other| *other == it).count() == 1));
        }
    }
}
