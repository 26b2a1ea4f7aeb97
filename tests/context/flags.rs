use serde_json::{Value, json};
use test_support::FakeSentry;
use tracing::{error, info, info_span};
use tracing_sentry_router::set_flag;

use crate::common::{app, only, run, texts, trace, with_this_subscriber};

fn flags(error: &Value) -> &Value {
    &error["contexts"]["flags"]["values"]
}

#[test]
fn the_last_hundred_are_kept_and_a_repeated_one_moves_to_the_end() {
    let sentry = FakeSentry::start();
    run(app(&sentry), || {
        let _request = info_span!("request").entered();
        (0..120).for_each(|number| set_flag(&format!("flag_{number}"), true));
        info!(flags.flag_50 = false);
        error!("failed");
    });
    let error = only(sentry.project("app").errors());
    let expected: Vec<_> = (20..120)
        .filter(|&number| number != 50)
        .chain([50])
        .map(|number| format!("flag_{number}"))
        .collect();
    assert_eq!(texts(flags(&error), "flag"), expected);
    assert_eq!(flags(&error)[99]["result"], false);
}

#[test]
fn a_value_may_be_a_boolean_text_number_or_structure() {
    let sentry = FakeSentry::start();
    run(app(&sentry), || {
        let _request = info_span!("request", flags.new_auth = true).entered();
        set_flag("theme", "dark");
        set_flag("limit", 2.5);
        set_flag("layout", json!({ "columns": [1, 2] }));
        error!("failed");
    });
    let error = only(sentry.project("app").errors());
    let results: Vec<_> =
        flags(&error).as_array().unwrap().iter().map(|flag| flag["result"].clone()).collect();
    assert_eq!(results, [json!(true), json!("dark"), json!(2.5), json!({ "columns": [1, 2] })]);
}

#[test]
fn flags_do_not_leak_from_a_fork_or_between_threads() {
    let sentry = FakeSentry::start();
    run(app(&sentry), || {
        info_span!("worker", flags.shared = true).in_scope(|| {
            info_span!("job", sentry.transaction = true, flags.own = true)
                .in_scope(|| error!("job"));
            error!("worker");
        });
        set_flag("main_thread", true);
        std::thread::spawn(with_this_subscriber(|| error!("other thread"))).join().unwrap();
        error!("main thread");
    });
    let names: Vec<_> =
        sentry.project("app").errors().iter().map(|error| texts(flags(error), "flag")).collect();
    assert_eq!(names, [vec!["shared", "own"], vec!["shared"], vec![], vec!["main_thread"]]);
}

#[test]
fn a_span_shows_its_first_ten_boolean_flags() {
    let sentry = FakeSentry::start();
    run(app(&sentry).traces_sample_rate(1.0), || {
        let _request = info_span!("request").entered();
        set_flag("text", "skipped");
        (0..12).for_each(|number| set_flag(&format!("f{number:x}"), true));
    });
    let transaction = only(sentry.project("app").transactions());
    let keys = trace(&transaction)["data"].as_object().unwrap().keys();
    let shown: Vec<_> = keys.filter_map(|key| key.strip_prefix("flag.evaluation.")).collect();
    assert_eq!(shown, (0..10).map(|number| format!("f{number}")).collect::<Vec<_>>());
}
