use anyhow::Context as _;
use test_support::{FakeSentry, child_command, in_own_process, is_child};
use tracing::{error, info_span, instrument};

use crate::common::{app, block_on, only, run, shop, span_named, texts, trace};
use crate::fixtures::{SaveError, bad_number, chain, disk_full, dynamic};

fn captured(log: impl FnOnce()) -> serde_json::Value {
    let sentry = FakeSentry::start();
    run(app(&sentry), log);
    only(sentry.project("app").errors())
}

const CAUSES: [&str; 3] =
    ["Error: disk full: /var", "Error: writing the journal", "Error: saving order 7"];

#[test]
fn a_dyn_error_becomes_a_chain_with_type_names_root_cause_first() {
    let failure = SaveError(SaveError(bad_number().into()).into());
    let error = captured(|| error!(cause = dynamic(&failure), order = 7, "checkout failed"));
    assert_eq!(
        chain(&error),
        [
            "ParseIntError: invalid digit found in string",
            "SaveError: cannot save the order",
            "SaveError: cannot save the order"
        ]
    );
    assert_eq!(error["logentry"]["formatted"], "checkout failed");
    assert_eq!(error["extra"], serde_json::json!({ "order": 7 }));
    let mechanisms: Vec<_> = error["exception"]["values"]
        .as_array()
        .unwrap()
        .iter()
        .map(|link| &link["mechanism"])
        .collect();
    assert_eq!(
        [
            &mechanisms[0]["exception_id"],
            &mechanisms[0]["parent_id"],
            &mechanisms[2]["exception_id"]
        ],
        [2, 1, 0]
    );
    assert_eq!(mechanisms[2]["handled"], true);
}

#[test]
fn plain_errors_read_well_with_display_debug_or_as_text() {
    assert_eq!(chain(&captured(|| error!(error = %disk_full()))), ["Error: disk full: /var"]);
    assert_eq!(
        chain(&captured(|| error!(error = dynamic(&disk_full())))),
        ["io::Error: disk full: /var"]
    );
    assert_eq!(
        chain(&captured(|| error!(error = ?bad_number()))),
        ["ParseIntError: invalid digit found in string"]
    );
    assert_eq!(
        chain(&captured(|| error!(error = "no route to host"))),
        ["Error: no route to host"]
    );
}

#[test]
fn anyhow_gives_its_causes_however_it_is_logged() {
    let failure = Err::<(), _>(disk_full())
        .context("writing the journal")
        .context("saving order 7")
        .unwrap_err();
    assert_eq!(chain(&captured(|| error!(error = ?failure))), CAUSES);
    assert_eq!(chain(&captured(|| error!(error = %failure))), CAUSES);
    assert_eq!(chain(&captured(|| error!(error = &*failure)))[1..], CAUSES[1..]);
    let single = anyhow::anyhow!("first line\nsecond line").context("outer");
    assert_eq!(
        chain(&captured(|| error!(error = ?single))),
        ["Error: first line\nsecond line", "Error: outer"]
    );
}

#[test]
fn eyre_gives_its_causes_however_it_is_logged() {
    let failure =
        eyre::Report::new(disk_full()).wrap_err("writing the journal").wrap_err("saving order 7");
    assert_eq!(chain(&captured(|| error!(error = ?failure))), CAUSES);
    assert_eq!(chain(&captured(|| error!(error = %failure))), CAUSES);
}

#[test]
fn the_backtrace_that_anyhow_or_eyre_took_shows_where_the_root_cause_arose() {
    #[inline(never)]
    fn read_with_anyhow() -> anyhow::Result<()> {
        Err(disk_full())?
    }
    #[inline(never)]
    fn read_with_eyre() -> eyre::Result<()> {
        Err(disk_full())?
    }
    if !is_child() {
        let output = child_command().env("RUST_LIB_BACKTRACE", "1").output().unwrap();
        return assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
    let from_anyhow =
        captured(|| error!(error = ?read_with_anyhow().context("loading").unwrap_err()));
    let from_eyre = captured(|| error!(error = ?read_with_eyre().unwrap_err().wrap_err("loading")));
    for (error, origin) in [(from_anyhow, "read_with_anyhow"), (from_eyre, "read_with_eyre")] {
        assert_eq!(chain(&error), ["Error: disk full: /var", "Error: loading"]);
        let functions = texts(&error["exception"]["values"][0]["stacktrace"]["frames"], "function");
        assert!(functions.last().unwrap().ends_with(origin), "{functions:?}");
        assert!(
            error["exception"]["values"][1]["stacktrace"].is_object(),
            "the logging place is kept too"
        );
    }
}

#[instrument(target = "billing", err)]
async fn write_journal() -> anyhow::Result<()> {
    Err(disk_full()).context("writing the journal")
}

#[instrument(target = "billing", err(Debug))]
async fn post() -> anyhow::Result<()> {
    write_journal().await
}

#[instrument(target = "billing", err)]
async fn charge() -> anyhow::Result<()> {
    post().await.context("saving order 7")
}

#[instrument(err)]
async fn checkout() -> anyhow::Result<()> {
    charge().await
}

#[test]
fn an_error_that_passes_up_is_one_event_per_project_and_fails_every_span() {
    let sentry = FakeSentry::start();
    run(shop(&sentry).traces_sample_rate(1.0), || drop(block_on(checkout())));
    assert_eq!(chain(&only(sentry.project("billing").errors())), CAUSES[..2]);
    assert_eq!(chain(&only(sentry.project("app").errors())), CAUSES);
    let charge = only(sentry.project("billing").transactions());
    for status in [
        &trace(&charge)["status"],
        &span_named(&charge, "post")["status"],
        &span_named(&charge, "write_journal")["status"],
    ] {
        assert_eq!(status, "internal_error");
    }
}

#[test]
fn a_retry_or_another_error_above_is_not_taken_for_the_same_one() {
    #[instrument(target = "billing", err)]
    async fn give_up() -> anyhow::Result<()> {
        for _ in 0..3 {
            charge().await.unwrap_err();
        }
        anyhow::bail!("no attempt is left")
    }
    let sentry = FakeSentry::start();
    run(shop(&sentry), || drop(block_on(give_up())));
    let titles: Vec<_> = sentry
        .project("billing")
        .errors()
        .iter()
        .map(|error| chain(error).pop().unwrap())
        .collect();
    assert_eq!(titles, [CAUSES[1], CAUSES[1], CAUSES[1], "Error: no attempt is left"]);
}

#[test]
fn an_error_tells_of_its_machine_thread_and_trace() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = crate::common::install(app(&sentry));
        let worker = std::thread::Builder::new().name("worker-3".into());
        worker
            .spawn(|| info_span!("job").in_scope(|| error!(sentry.level = "FATAL", "failed")))
            .unwrap()
            .join()
            .unwrap();
        crate::common::flush(&router);
        let error = only(sentry.project("app").errors());
        let contexts = &error["contexts"];
        assert_eq!(
            [&error["level"], &error["threads"]["values"][0]["name"]],
            ["fatal", "worker-3"]
        );
        assert_eq!(
            [&contexts["runtime"]["name"], &contexts["device"]["arch"]],
            ["rustc", std::env::consts::ARCH]
        );
        assert!(contexts["runtime"]["version"].as_str().unwrap().starts_with("1."));
        assert!(contexts["os"]["name"].is_string());
        assert_eq!(
            sentry.project("app").envelopes("event")[0].header["trace"]["trace_id"],
            trace(&error)["trace_id"]
        );
    });
}
