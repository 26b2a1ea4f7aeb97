//! Profiles that travel with one transaction.

use std::time::Duration;

use test_support::{FakeSentry, Reply, in_own_process};
use tracing::{Instrument, info_span};
use tracing_sentry_router::{Route, Router, TraceLifecycle};

use crate::common::{self, flush, only, with_this_subscriber};
use crate::support::{
    GAP, Samples, application_work, assert_three_to_one, busy, per_transaction, wait_until_sampled,
};

fn pay(millis: u64) {
    info_span!(target: "payroll", "pay").in_scope(|| {
        wait_until_sampled();
        busy(millis, payroll::pay_everyone);
    });
}

#[test]
fn a_profile_does_not_give_away_the_home_folder() {
    let home = env!("CARGO_MANIFEST_DIR");
    if !test_support::is_child() {
        let output = test_support::child_command().env("HOME", home).output().unwrap();
        return assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    }
    let sentry = FakeSentry::start();
    common::run(per_transaction(&sentry), || pay(100));
    let sent = only(sentry.project("payroll").payloads("profile")).to_string();
    assert!(sent.contains("\"~/") && !sent.contains(&format!("\"{home}/")), "{sent}");
}

#[test]
fn a_profile_travels_with_its_transaction_at_101_samples_a_second() {
    let sentry = FakeSentry::start();
    common::run(per_transaction(&sentry), || pay(1000));

    let inbox = sentry.project("payroll");
    let (transaction, profile) = (only(inbox.transactions()), only(inbox.payloads("profile")));
    let envelope = inbox.envelopes("transaction")[0].clone();
    let platforms: Vec<_> = envelope.items_of("profile").map(|it| &it.header["platform"]).collect();
    assert_eq!(platforms, ["rust"]);
    assert_eq!(profile["transaction"]["id"], transaction["event_id"]);
    assert_eq!(profile["transaction"]["name"], "pay");
    assert_eq!(profile["transaction"]["trace_id"], common::trace(&transaction)["trace_id"]);
    assert_eq!(profile["event_id"], transaction["contexts"]["profile"]["profile_id"]);
    assert_eq!(profile["release"], "office@1.0.0");
    let thread = common::trace(&transaction)["data"]["thread.id"].as_str().unwrap();
    assert_eq!(profile["transaction"]["active_thread_id"], thread);
    assert_eq!(
        profile["profile"]["thread_metadata"][thread]["name"],
        std::thread::current().name().unwrap()
    );

    let frames = profile["profile"]["frames"].as_array().unwrap();
    for frame in frames.iter().filter(|frame| frame["module"].is_string()) {
        assert_eq!(frame["in_app"], frame["module"] == "payroll", "{frame}");
    }
    let samples = Samples::of(&[profile]);
    let working = samples.count("profiling::support::busy");
    assert!((90..=110).contains(&working), "{working} samples in one second");
    // Unwinding gets from the innermost function through to this one.
    assert!(samples.count("payroll::wage") > 10);
    assert_eq!(samples.count("profiling::transactions::pay"), samples.0.len());
}

#[test]
fn work_split_three_to_one_between_two_crates_shows_in_their_projects() {
    let sentry = FakeSentry::start();
    common::run(per_transaction(&sentry), || {
        let _request = info_span!("month_end").entered();
        wait_until_sampled();
        for _ in 0..4 {
            pay(300);
            info_span!(target: "thumbnails", "render").in_scope(|| busy(100, thumbnails::render));
        }
        busy(200, application_work);
    });

    assert_three_to_one(&sentry);
    let app = Samples::sent_to(&sentry, "app");
    assert!(app.count("profiling::support::application_work") >= 10);
    assert_eq!((app.count("payroll::"), app.count("thumbnails::")), (0, 0));
}

#[test]
fn two_tasks_that_move_between_threads_each_keep_their_own_samples() {
    async fn slices(millis: u64, work: fn()) {
        for _ in 0..20 {
            busy(millis, work);
            // Blocking hands this thread's tasks to another, which is sure to move them.
            tokio::task::block_in_place(|| std::thread::sleep(Duration::from_millis(2)));
            tokio::task::yield_now().await;
        }
    }

    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = common::install(per_transaction(&sentry));
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(2).build().unwrap();
        runtime.block_on(async {
            let pay =
                slices(75, payroll::pay_everyone).instrument(info_span!(target: "payroll", "pay"));
            let render = slices(25, thumbnails::render)
                .instrument(info_span!(target: "thumbnails", "render"));
            for task in [tokio::spawn(pay), tokio::spawn(render)] {
                task.await.unwrap();
            }
        });
        flush(&router);

        assert_three_to_one(&sentry);
        let [pay, render] = ["payroll", "thumbnails"].map(|to| Samples::sent_to(&sentry, to));
        assert!(pay.threads().len() > 1 && render.threads().len() > 1, "a task never moved");
        assert!(!pay.threads().is_disjoint(&render.threads()), "they never shared a thread");
    });
}

#[test]
fn a_profile_holds_its_children_on_other_threads_and_no_other_transaction() {
    let sentry = FakeSentry::start();
    common::run(per_transaction(&sentry), || {
        let root = info_span!(target: "payroll", "pay");
        root.in_scope(wait_until_sampled);
        std::thread::scope(|threads| {
            threads.spawn(with_this_subscriber(|| {
                let _child = info_span!(target: "payroll", parent: &root, "child").entered();
                busy(200, payroll::pay_everyone);
            }));
            info_span!(target: "payroll", "other").in_scope(|| busy(200, application_work));
            busy(100, thumbnails::render);
        });
    });

    let mut profiles = sentry.project("payroll").payloads("profile");
    profiles.retain(|profile| profile["transaction"]["name"] == "pay");
    let samples = Samples::of(&[only(profiles)]);
    assert!(samples.count("payroll::") >= 10);
    assert_eq!(samples.count("profiling::support::application_work"), 0);
    assert_eq!(samples.count("thumbnails::"), 0);
}

#[test]
fn time_asleep_ends_the_stack_that_was_sampled_before_it() {
    let sentry = FakeSentry::start();
    common::run(per_transaction(&sentry), || {
        let _pay = info_span!(target: "payroll", "pay").entered();
        wait_until_sampled();
        for _ in 0..8 {
            busy(50, payroll::pay_everyone);
            std::thread::sleep(Duration::from_millis(100));
        }
    });

    let profile = &only(sentry.project("payroll").payloads("profile"))["profile"];
    let time = |sample: &serde_json::Value| {
        sample["elapsed_since_start_ns"].as_str().unwrap().parse::<u64>().unwrap()
    };
    let pairs = profile["samples"].as_array().unwrap().windows(2);
    let is_gap = |sample: &serde_json::Value| {
        let leaf = &profile["stacks"][sample["stack_id"].as_u64().unwrap() as usize][0];
        profile["frames"][leaf.as_u64().unwrap() as usize]["function"] == GAP
    };
    let charged: u64 =
        pairs.filter(|pair| !is_gap(&pair[0])).map(|pair| time(&pair[1]) - time(&pair[0])).sum();
    assert!((300..=550).contains(&(charged / 1_000_000)), "{charged} ns for 400 ms of work");
}

#[test]
fn the_sampler_wins_over_the_rate_and_what_it_refuses_is_counted() {
    let sentry = FakeSentry::start();
    let builder = per_transaction(&sentry).profiles_sample_rate(0.0).profiles_sampler(|context| {
        assert_ne!(context.name(), "faulty");
        context.name() == "pay"
    });
    common::run(builder, || {
        pay(100);
        info_span!(target: "payroll", "refused").in_scope(|| busy(50, payroll::pay_everyone));
        drop(info_span!(target: "payroll", "faulty"));
        drop(info_span!(target: "payroll", "pay"));
        drop(info_span!(target: "payroll", "pay", sentry.sampled = false));
    });

    let inbox = sentry.project("payroll");
    assert_eq!((inbox.transactions().len(), inbox.payloads("profile").len()), (4, 1));
    for reason in ["sample_rate", "callback_error", "insufficient_data"] {
        assert_eq!(inbox.reported(reason, "profile"), 1, "{reason}");
    }
}

#[test]
fn a_profile_is_lost_and_counted_with_its_transaction() {
    let sentry = FakeSentry::start();
    common::run(per_transaction(&sentry).before_send_transaction(|_| None), || pay(50));

    assert!(sentry.project("payroll").payloads("profile").is_empty());
    assert_eq!(sentry.project("payroll").reported("before_send", "profile"), 1);
}

#[test]
fn a_limit_on_profiles_stops_them_and_not_their_transactions() {
    let sentry = FakeSentry::replying(|_| {
        Reply::Status(200, vec![("X-Sentry-Rate-Limits", "600:profile:key".into())])
    });
    let router = common::run(per_transaction(&sentry), || pay(100));
    common::run_on(&router, || drop(info_span!(target: "payroll", "pay")));

    let inbox = sentry.project("payroll");
    assert_eq!((inbox.transactions().len(), inbox.payloads("profile").len()), (2, 1));
    assert_eq!(inbox.reported("ratelimit_backoff", "profile"), 1);
}

#[test]
fn an_isolated_route_sees_neither_its_callers_nor_other_routed_crates() {
    let sentry = FakeSentry::start();
    let builder = Router::builder()
        .route("payroll", Route::new(sentry.dsn("payroll")).isolated(true))
        .route("thumbnails", sentry.dsn("thumbnails"))
        .traces_sample_rate(1.0)
        .profiles_sample_rate(1.0);
    common::run(builder, || {
        let _pay = info_span!(target: "payroll", "pay").entered();
        wait_until_sampled();
        busy(400, || payroll::pay_and_then(thumbnails::render));
        busy(100, thumbnails::render);
    });

    let samples = Samples::sent_to(&sentry, "payroll");
    assert!(samples.0.len() >= 20);
    assert_eq!(samples.count("payroll::pay_and_then"), samples.0.len());
    let text = only(sentry.project("payroll").payloads("profile"))["profile"]["frames"].to_string();
    assert!(!text.contains("thumbnails") && !text.contains("support"), "{text}");
}

#[test]
fn a_route_that_streams_is_told_that_it_has_no_transactions_to_profile() {
    let stderr = in_own_process(|| {
        let builder = per_transaction(&FakeSentry::start()).trace_lifecycle(TraceLifecycle::Stream);
        builder.build().unwrap();
    });
    if let Some(stderr) = stderr {
        assert_eq!(stderr.matches("use `profile_session_sample_rate`").count(), 1, "{stderr}");
    }
}

#[test]
#[ignore = "takes 32 seconds"]
fn a_profile_stops_at_thirty_seconds() {
    let sentry = FakeSentry::start();
    common::run(per_transaction(&sentry), || {
        let (_pay, start) =
            (info_span!(target: "payroll", "pay").entered(), std::time::Instant::now());
        while start.elapsed() < Duration::from_secs(32) {
            busy(30, payroll::pay_everyone);
            std::thread::sleep(Duration::from_millis(100));
        }
    });

    let profile = only(sentry.project("payroll").payloads("profile"));
    let last = profile["profile"]["samples"].as_array().unwrap().last().unwrap();
    let nanos: u64 = last["elapsed_since_start_ns"].as_str().unwrap().parse().unwrap();
    assert!((28_000_000_000..=30_000_000_000).contains(&nanos), "{nanos}");
}
