use serde_json::{Value, json};
use test_support::FakeSentry;
use tracing::{error, info_span};

use crate::common::{app, only, run, trace};

fn transactions(work: impl FnOnce()) -> Vec<Value> {
    let sentry = FakeSentry::start();
    run(app(&sentry).traces_sample_rate(1.0), work);
    sentry.project("app").transactions()
}

#[test]
fn a_servers_span_is_a_transaction_named_by_its_route_in_either_spelling() {
    let found = transactions(|| {
        let _server = info_span!("server").entered();
        drop(info_span!(
            "a",
            otel.kind = "server",
            http.request.method = "GET",
            http.route = "/cart/{id}",
            http.response.status_code = 503
        ));
        drop(info_span!(
            "b",
            otel.kind = "Server",
            otel.name = "PUT",
            http.method = "PUT",
            http.target = "/cart/7?key=1",
            http.status_code = 404
        ));
        let late = info_span!(
            "c",
            otel.kind = "server",
            http.request.method = "GET",
            http.route = tracing::field::Empty
        );
        late.record("http.route", "/late");
        drop(late);
        drop(info_span!(
            "d",
            otel.kind = "server",
            http.request.method = "GET",
            http.route = "/x",
            http.response.status_code = 500,
            sentry.name = "own",
            sentry.op = "own",
            sentry.status = "ok"
        ));
    });
    let summary = |it: &Value| {
        json!([
            it["transaction"],
            it["transaction_info"]["source"],
            trace(it)["op"],
            trace(it)["status"]
        ])
    };
    assert_eq!(
        found[..4].iter().map(summary).collect::<Vec<_>>(),
        [
            json!(["GET /cart/{id}", "route", "http.server", "unavailable"]),
            json!(["PUT /cart/7", "url", "http.server", "not_found"]),
            json!(["GET /late", "route", "http.server", "ok"]),
            json!(["own", "custom", "own", "ok"]),
        ]
    );
}

#[test]
fn calls_queries_and_messages_get_their_op_and_name_in_either_spelling() {
    let root = only(transactions(|| {
        let _request = info_span!("request").entered();
        drop(info_span!(
            "a",
            otel.kind = "client",
            http.request.method = "GET",
            url.full = "https://bank.test/pay?key=1",
            http.response.status_code = 429
        ));
        drop(info_span!(
            "b",
            otel.kind = "client",
            otel.name = "GET",
            http.method = "GET",
            http.url = "https://bank.test/",
            error.r#type = "timeout"
        ));
        drop(info_span!("c", db.system.name = "postgresql", db.query.text = "SELECT 1"));
        drop(info_span!("d", db.system = "redis", db.statement = "GET cart"));
        drop(info_span!(
            "e",
            rpc.system = "grpc",
            rpc.service = "shop.Bank",
            rpc.method = "Pay",
            rpc.grpc.status_code = 14
        ));
        drop(info_span!(
            "f",
            otel.kind = "producer",
            messaging.system = "kafka",
            messaging.operation.name = "send",
            messaging.destination.name = "orders"
        ));
        drop(info_span!(
            "g",
            messaging.system = "kafka",
            messaging.operation = "process",
            messaging.destination = "orders"
        ));
        drop(info_span!("h", http.method = "GET", db.pool = 3));
    }));
    let spans = root["spans"].as_array().unwrap();
    assert_eq!(
        spans
            .iter()
            .map(|it| json!([it["op"], it["description"], it["status"]]))
            .collect::<Vec<_>>(),
        [
            json!(["http.client", "GET https://bank.test/pay", "resource_exhausted"]),
            json!(["http.client", "GET https://bank.test/", "internal_error"]),
            json!(["db", "SELECT 1", "ok"]),
            json!(["db", "GET cart", "ok"]),
            json!(["rpc", "shop.Bank/Pay", "unavailable"]),
            json!(["queue.publish", "send orders", "ok"]),
            json!(["queue.process", "process orders", "ok"]),
            json!(["traces::conventions::h", "h", "ok"]),
        ]
    );
    assert_eq!(spans[2]["data"]["db.system"], "postgresql");
}

#[test]
fn an_error_takes_its_exception_and_its_request_from_those_fields() {
    let sentry = FakeSentry::start();
    run(app(&sentry), || {
        let _request = info_span!(
            "a",
            otel.kind = "server",
            http.request.method = "GET",
            url.scheme = "https",
            server.address = "shop.test",
            url.path = "/cart/7"
        )
        .entered();
        let stack = "0: shop::cart::load\n at src/cart.rs:8:5";
        error!(
            exception.r#type = "CartError",
            exception.message = "no such cart",
            exception.stacktrace = stack
        );
    });
    let error = only(sentry.project("app").errors());
    let exception = &error["exception"]["values"][0];
    assert_eq!([&exception["type"], &exception["value"]], ["CartError", "no such cart"]);
    assert_eq!(exception["stacktrace"]["frames"][0]["function"], "shop::cart::load");
    assert_eq!(
        [&error["request"]["url"], &error["transaction"]],
        ["https://shop.test/cart/7", "GET /cart/7"]
    );
}

#[test]
fn the_usual_names_for_an_error_field_are_the_exception_and_error_wins() {
    let sentry = FakeSentry::start();
    let err = "x".parse::<u8>().unwrap_err();
    run(app(&sentry), || {
        error!(%err);
        error!(e = %err, "failed");
        error!(cause = %err, "failed");
        error!(exception = %err, "failed");
        error!(cause = "other", error = %err, auth = true, "failed");
    });
    let errors = sentry.project("app").errors();
    let titles: Vec<_> =
        errors.iter().map(|it| it["exception"]["values"][0]["value"].clone()).collect();
    assert_eq!(titles, ["invalid digit found in string"; 5]);
    assert_eq!(errors[4]["extra"], json!({ "cause": "other", "auth": true }));
}
