use test_support::FakeSentry;
use tokio::task::yield_now;
use tracing::field::Empty;
use tracing::{Instrument, error, info, info_span};

use crate::common::{app, block_on, crumbs, only, run, shop, trace};

#[test]
fn breadcrumbs_survive_an_await_and_a_finished_child() {
    let sentry = FakeSentry::start();
    let handler = async {
        info!("before the await");
        yield_now().await;
        async { info!(target: "search", "in a child") }
            .instrument(info_span!(target: "search", "child"))
            .await;
        error!(target: "billing", "failed");
    };
    run(shop(&sentry), || block_on(handler.instrument(info_span!("request"))));
    assert_eq!(
        crumbs(&only(sentry.project("billing").errors())),
        ["before the await", "in a child"]
    );
}

#[test]
fn two_requests_that_interleave_on_one_thread_keep_their_own_context() {
    let sentry = FakeSentry::start();
    let request = |name: &'static str, fails: bool| {
        let handler = async move {
            info!(flags.variant = name, "first of {name}");
            yield_now().await;
            tracing_sentry_router::set_tag(name, true);
            yield_now().await;
            if fails {
                error!("failed");
            }
        };
        handler.instrument(info_span!("request", user.id = name, tags.customer = name))
    };
    run(app(&sentry), || {
        _ = block_on(async {
            tokio::join!(request("ada", false), request("bob", true), request("eve", false))
        })
    });
    let error = only(sentry.project("app").errors());
    assert_eq!(crumbs(&error), ["first of bob"]);
    assert_eq!(error["tags"], serde_json::json!({ "bob": "true", "customer": "bob" }));
    assert_eq!(error["user"]["id"], "bob");
    assert_eq!(
        error["contexts"]["flags"]["values"],
        serde_json::json!([{ "flag": "variant", "result": "bob" }])
    );
}

#[test]
fn span_fields_reach_errors_under_their_plain_names_the_innermost_winning() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).traces_sample_rate(0.0), || {
        let outer = info_span!(
            "outer",
            order = 1,
            step = "outer",
            late = Empty,
            tags.tier = "outer",
            sentry.op = "x",
            sampling.hint = 1
        )
        .entered();
        let _inner =
            info_span!(target: "search", "inner", step = "inner", attempt = 1, tags.tier = "inner")
                .entered();
        outer.record("late", 2.5);
        error!(target: "billing", attempt = 2, big = u64::MAX, "failed");
    });
    let error = only(sentry.project("billing").errors());
    let expected = serde_json::json!({ "order": 1, "step": "inner", "late": 2.5, "attempt": 2, "big": u64::MAX.to_string() });
    assert_eq!(error["extra"], expected);
    assert_eq!(error["tags"]["tier"], "inner");
    assert_eq!(error["transaction"], "inner");
}

#[test]
fn the_user_set_in_a_child_belongs_to_the_whole_request() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).traces_sample_rate(1.0), || {
        let _request = info_span!("request").entered();
        info_span!(target: "search", "log_in", user.id = 42, user.email = Empty)
            .record("user.email", "ada@example.com");
        info!(user.username = "ada", user.ip_address = "192.0.2.1:4711", "logged in");
        error!("failed");
    });
    let expected = serde_json::json!({ "id": "42", "email": "ada@example.com", "username": "ada", "ip_address": "192.0.2.1" });
    assert_eq!(only(sentry.project("app").errors())["user"], expected);
    assert_eq!(only(sentry.project("app").transactions())["user"], expected);
}

#[test]
fn a_fork_starts_with_a_copy_and_gives_nothing_back() {
    let sentry = FakeSentry::start();
    run(app(&sentry).traces_sample_rate(1.0), || {
        let _worker = info_span!("worker", user.id = "worker").entered();
        info!("started");
        info_span!("job", sentry.transaction = true, user.id = "job").in_scope(|| {
            info!("working");
            error!("job failed");
        });
        error!("worker failed");
    });
    let inbox = sentry.project("app");
    let [job, worker] = &inbox.errors()[..] else { panic!("expected two errors") };
    assert_eq!(
        (crumbs(job), &job["user"]["id"]),
        (vec!["started".to_owned(), "working".to_owned()], &"job".into())
    );
    assert_eq!(
        (crumbs(worker), &worker["user"]["id"]),
        (vec!["started".to_owned()], &"worker".into())
    );
    assert_eq!(inbox.transactions().len(), 2);
}

#[test]
fn data_outside_any_span_has_a_bounded_trail_of_its_own() {
    let sentry = FakeSentry::start();
    run(app(&sentry).max_breadcrumbs(3), || {
        (0..1000).for_each(|step| info!(user.id = step, "outside {step}"));
        info_span!("request").in_scope(|| {
            info!("inside");
            error!("in a request");
        });
        error!("in none");
        error!(user.id = "ada", "with a user of its own");
    });
    let errors = sentry.project("app").errors();
    assert_eq!(crumbs(&errors[0]), ["inside"]);
    assert_eq!(crumbs(&errors[1]), ["outside 997", "outside 998", "outside 999"]);
    assert_eq!(
        [&errors[1]["user"], &errors[2]["user"]["id"]],
        [&serde_json::Value::Null, &"ada".into()]
    );
    assert_ne!(trace(&errors[0])["trace_id"], trace(&errors[1])["trace_id"]);
}

#[test]
fn each_route_shows_as_many_breadcrumbs_as_it_asks_for() {
    let sentry = FakeSentry::start();
    let brief = tracing_sentry_router::Route::new(sentry.dsn("brief")).max_breadcrumbs(2);
    run(app(&sentry).route("brief", brief), || {
        let _request = info_span!("request").entered();
        (0..150).for_each(|step| info!(step, "step {step}"));
        error!(target: "brief", "failed");
        error!("failed");
    });
    assert_eq!(crumbs(&only(sentry.project("brief").errors())), ["step 148", "step 149"]);
    let error = only(sentry.project("app").errors());
    assert_eq!(crumbs(&error).len(), 100);
    let oldest = &error["breadcrumbs"]["values"][0];
    assert_eq!(
        [&oldest["level"], &oldest["category"], &oldest["message"]],
        ["info", module_path!(), "step 51"]
    );
    assert_eq!(oldest["data"]["step"], 51);
}
