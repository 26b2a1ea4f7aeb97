use sqlx::{Connection, SqliteConnection};
use test_support::{FakeSentry, in_own_process};
use tracing::{Instrument, error, info_span};
use tracing_sentry_router::Route;

use crate::common::{block_on, flush, install, only, shop, span_named, trace};

const COUNT: &str = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 50000) SELECT count(*) FROM n";

#[test]
fn queries_become_breadcrumbs_and_db_spans_in_the_callers_project() {
    in_own_process(|| {
        let sentry = FakeSentry::start();
        let router = install(
            shop(&sentry)
                .route("sqlx", Route::new("inherit").filter("debug"))
                .traces_sample_rate(1.0),
        );
        block_on(async {
            let mut database = SqliteConnection::connect("sqlite::memory:").await.unwrap();
            let charge = async move {
                sqlx::query("SELECT ?").bind("hunter2").fetch_all(&mut database).await.unwrap();
                sqlx::query(COUNT).fetch_all(&mut database).await.unwrap();
                // SQLite's thread logs a query just after answering it, and before the next command.
                database.ping().await.unwrap();
                error!(target: "billing", "declined");
                database
            };
            charge.instrument(info_span!(target: "billing", "charge")).await.close().await.unwrap();
        });
        flush(&router);

        let billing = sentry.project("billing");
        let (error, transaction) = (only(billing.errors()), only(billing.transactions()));
        let [short, long] = &error["breadcrumbs"]["values"].as_array().unwrap()[..] else {
            panic!("{error}")
        };
        assert_eq!(
            [&short["type"], &short["category"], &short["message"], &long["message"]],
            ["query", "query", "SELECT ?", COUNT]
        );
        let span = span_named(&transaction, COUNT);
        assert_eq!(
            [&span["op"], &span["parent_span_id"]],
            [&"db".into(), &trace(&transaction)["span_id"]]
        );
        let duration =
            span["timestamp"].as_f64().unwrap() - span["start_timestamp"].as_f64().unwrap();
        assert!(
            duration > 0.0
                && (duration - long["data"]["elapsed_secs"].as_f64().unwrap()).abs() < 1e-5,
            "{span}"
        );
        assert!(
            !transaction.to_string().contains("hunter2")
                && sentry.project("app").requests.is_empty()
        );
    });
}
