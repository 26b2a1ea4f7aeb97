//! Runs the service at a trace rate of 1%, under a load in which a few requests fail or stall.
#![cfg(unix)]

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use serde_json::Value;
use test_support::FakeSentry;

const CLIENTS: usize = 4;
const REQUESTS_EACH: usize = 500;

fn path(number: usize) -> &'static str {
    match number {
        50 => "/orders/1/again",
        150 => "/orders/1/tax",
        250 => "/orders/1/ship",
        350 => "/orders/1/slow",
        _ => "/orders/1",
    }
}

fn get(address: &str, path: &str) {
    let mut socket = TcpStream::connect(address).unwrap();
    let request = format!("GET {path} HTTP/1.1\r\nhost: shop\r\nconnection: close\r\n\r\n");
    socket.write_all(request.as_bytes()).unwrap();
    socket.read_to_end(&mut Vec::new()).unwrap();
}

fn trace_id(payload: &Value) -> &Value {
    &payload["contexts"]["trace"]["trace_id"]
}

#[test]
fn every_failed_or_slow_request_has_a_whole_trace_and_about_one_in_a_hundred_of_the_rest() {
    let sentry = FakeSentry::start();
    let [catalog, checkout, app] = ["catalog", "checkout", "app"].map(|it| sentry.dsn(it));
    let mut service = Command::new(env!("CARGO_BIN_EXE_bookshop"))
        .env_clear()
        .env("SENTRY_ROUTES", format!("catalog={catalog},checkout={checkout},{app}"))
        .envs([("PORT", "0"), ("SENTRY_SHUTDOWN_TIMEOUT", "60s")])
        .envs([("SENTRY_TRACES_SAMPLE_RATE", "1%"), ("SENTRY_KEEP_FAILED_TRACES", "true")])
        .env("SENTRY_KEEP_SLOW_TRACES", "1s")
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(service.stdout.take().unwrap()).lines();
    let address = lines.next().unwrap().unwrap().replace("listening on http://", "");
    std::thread::scope(|scope| {
        for _ in 0..CLIENTS {
            scope.spawn(|| (0..REQUESTS_EACH).for_each(|number| get(&address, path(number))));
        }
    });
    let interrupt = format!("kill -INT {}", service.id());
    assert!(Command::new("sh").args(["-c", &interrupt]).status().unwrap().success());
    assert!(service.wait().unwrap().success());

    let [catalog, checkout, app] = ["catalog", "checkout", "app"].map(|it| sentry.project(it));
    let (roots, handlers, prices) =
        (app.transactions(), checkout.transactions(), catalog.transactions());
    let named = |end: &str| -> Vec<_> {
        roots.iter().filter(|root| root["transaction"].as_str().unwrap().ends_with(end)).collect()
    };
    let in_trace = |parts: &[Value], root| -> Vec<Value> {
        parts.iter().filter(|part| trace_id(part) == trace_id(root)).cloned().collect()
    };
    for (end, reason) in
        [("again", "failed"), ("tax", "failed"), ("ship", "failed"), ("slow", "slow")]
    {
        assert_eq!(named(end).len(), CLIENTS, "{end}");
        for root in named(end) {
            let [handler] = &in_trace(&handlers, root)[..] else { panic!("{root}") };
            assert_eq!([&root["tags"]["trace.kept"], &handler["tags"]["trace.kept"]], [reason; 2]);
            assert_eq!(in_trace(&prices, root).len(), usize::from(end == "slow"));
        }
    }
    let sent: HashSet<_> = roots.iter().map(trace_id).collect();
    assert_eq!(checkout.errors().len(), 3 * CLIENTS);
    assert!(checkout.errors().iter().all(|error| sent.contains(trace_id(error))));

    // Twenty are expected. Chance puts the count outside this range once in a million runs.
    let by_chance = named("{book}").into_iter().filter(|root| root["tags"]["trace.kept"].is_null());
    let by_chance = by_chance.inspect(|root| assert_eq!(in_trace(&prices, root).len(), 1)).count();
    assert!((3..=46).contains(&by_chance), "{by_chance} ordinary traces");
}
