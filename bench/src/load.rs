//! Puts the service under `wrk`, and checks that what it should send arrived.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use test_support::FakeSentry;

/// As a browser sends them. `wrk` adds `Host`.
const HEADERS: [&str; 11] = [
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
    "Accept: text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
    "Accept-Language: en-GB,en;q=0.5",
    "Accept-Encoding: gzip, deflate, br, zstd",
    "Referer: https://shop.example/cart?step=2",
    "Cookie: session=9f8e7d6c5b4a39281706f5e4d3c2b1a0; theme=dark",
    "Upgrade-Insecure-Requests: 1",
    "Sec-Fetch-Dest: document",
    "Sec-Fetch-Mode: navigate",
    "Sec-Fetch-Site: same-origin",
    "Priority: u=0, i",
];
const SPANS_PER_REQUEST: usize = 7;

#[derive(Clone, Copy)]
pub struct Case {
    pub subject: &'static str,
    pub rate: f64,
    pub workers: usize,
    pub connections: usize,
    pub headers: usize,
}

impl Case {
    pub fn new(subject: &'static str, rate: f64) -> Self {
        Self { subject, rate, workers: 1, connections: 8, headers: HEADERS.len() + 1 }
    }
}

#[derive(Clone, Copy)]
pub struct Served {
    /// CPU nanoseconds of the whole process, per request.
    pub cpu: f64,
    pub p99_nanos: f64,
    pub peak_mebibytes: f64,
}

pub fn serve(case: Case) -> Served {
    let receiver = FakeSentry::start();
    let mut service = Command::new(std::env::current_exe().expect("the benchmark's path"))
        .args(["serve", case.subject, &case.rate.to_string(), &case.workers.to_string()])
        .arg(receiver.dsn("billing"))
        .env_clear()
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("a child");
    let mut input = service.stdin.take().expect("a pipe");
    let mut lines = BufReader::new(service.stdout.take().expect("a pipe")).lines();
    let mut next_line = || lines.next().expect("a line").expect("text");
    let port = next_line();
    let mut counters = || -> [f64; 4] {
        writeln!(input).expect("the service is alive");
        let numbers: Vec<_> =
            next_line().split(' ').map(|it| it.parse().expect("a number")).collect();
        numbers.try_into().expect("four numbers")
    };

    let [_, cpu_at_start, ..] = counters();
    let report = wrk(case, &port);
    let [requests, cpu, peak, counted_spans] = counters();
    drop(input);
    assert!(service.wait().expect("an exit").success());

    let transactions = receiver.project("billing").transactions();
    let is_whole = |it: &&_| spans_in(it) == SPANS_PER_REQUEST;
    assert_eq!(transactions.iter().filter(is_whole).count(), transactions.len(), "whole traces");
    let arrived = transactions.len() as f64 + counted_spans / SPANS_PER_REQUEST as f64;
    // Sampling is by chance, so the count is held against five standard deviations.
    let expected = requests * case.rate;
    assert!(
        (arrived - expected).abs() <= 5.0 * expected.sqrt(),
        "{} delivered {arrived} traces of about {expected:.0}",
        case.subject
    );
    Served {
        cpu: (cpu - cpu_at_start) / requests,
        p99_nanos: p99(&report),
        peak_mebibytes: peak / 1024.0,
    }
}

fn spans_in(transaction: &serde_json::Value) -> usize {
    transaction["spans"].as_array().map_or(0, Vec::len)
}

fn wrk(case: Case, port: &str) -> String {
    let mut wrk = Command::new("wrk");
    wrk.args(["--threads=1", "--duration=1s", "--latency"]);
    wrk.arg(format!("--connections={}", case.connections));
    let further = (0..).map(|number| format!("X-Further-{number}: the value of a header"));
    for header in HEADERS.map(String::from).into_iter().chain(further).take(case.headers - 1) {
        wrk.args(["--header", &header]);
    }
    let output = wrk.arg(format!("http://127.0.0.1:{port}/orders/4711")).output();
    let output = output.expect("`wrk` runs; install it with the system's package manager");
    let report = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success() && !report.contains("Non-2xx"), "{report}");
    report
}

fn p99(report: &str) -> f64 {
    let time = report.lines().find_map(|line| line.trim().strip_prefix("99%")).expect("a p99");
    let units = [("us", 1e3), ("ms", 1e6), ("s", 1e9)];
    let read = |(unit, nanos)| Some(time.trim().strip_suffix(unit)?.parse::<f64>().ok()? * nanos);
    units.into_iter().find_map(read).expect("a time")
}
