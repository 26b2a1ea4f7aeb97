//! Prints what each subject adds to a real service, beside the targets.

use crate::load::{Case, Served, serve};
use crate::sample::{Sample, against, heading, take_turns};

fn cpu(rounds: &[Served]) -> Sample {
    Sample::of(rounds, |it| it.cpu)
}

pub fn one_worker() {
    compare(1);
}

pub fn two_workers() {
    compare(2);
}

fn compare(workers: usize) {
    let cases = [
        ("No subscriber", "none", 0.0),
        ("Ours, 1%", "ours", 0.01),
        ("Ours, 1% with `keep_failed_traces`", "ours-keeping", 0.01),
        ("Ours, 10%", "ours", 0.1),
        ("Bare registry", "floor", 0.0),
        ("Official, 1%", "official", 0.01),
        ("Official, 10%", "official", 0.1),
        ("`fastrace`, 1%", "fastrace", 0.01),
        ("`tracing-opentelemetry`, 1%", "opentelemetry", 0.01),
    ];
    let results =
        take_turns(cases, |(_, subject, rate)| serve(Case { workers, ..Case::new(subject, rate) }));
    let added = |case: usize| cpu(&results[case]).minus(&cpu(&results[0]));

    heading(&["Trace rate", "Official", "Ours", "Less by", "Must", "Aim"]);
    for (title, official, ours, must, aim) in [
        ("1%", 5, 1, 6.0, 10.0),
        ("10%", 6, 3, 3.0, 6.0),
        ("1% with `keep_failed_traces`", 5, 2, 5.0, 8.0),
    ] {
        let (official, ours) = (added(official), added(ours));
        let ratio = official.over(&ours);
        let [must, aim] = [must, aim].map(|target| against(ratio, target));
        println!(
            "| {title} | {} | {} | {ratio:.1}x | {must} | {aim} |",
            official.time(),
            ours.time()
        );
    }
    println!();
    heading(&[
        &format!("Worker threads: {workers}"),
        "CPU per request",
        "p99 latency",
        "Peak memory",
    ]);
    for ((title, ..), rounds) in cases.iter().zip(&results) {
        let latency = Sample::of(rounds, |it| it.p99_nanos).time();
        let memory = Sample::of(rounds, |it| it.peak_mebibytes).median();
        println!("| {title} | {} | {latency} | {memory:.1} MiB |", cpu(rounds).time());
    }
}

pub fn growth() {
    let (ours, none) = (Case::new("ours", 0.01), Case::new("none", 0.0));
    let connections = |case| Case { connections: 80, ..case };
    // hyper refuses a request with more than 100 headers.
    let (few, many) = (|case| Case { headers: 10, ..case }, |case| Case { headers: 100, ..case });
    let cases = [
        none,
        ours,
        Case::new("ours-30", 0.01),
        connections(none),
        connections(ours),
        few(none),
        few(ours),
        many(none),
        many(ours),
    ];
    let results = take_turns(cases, serve);
    let added = |(ours, none): (usize, usize)| cpu(&results[ours]).minus(&cpu(&results[none]));
    heading(&["Our CPU per request at 1%", "Small", "Ten times as many"]);
    for (title, small, large) in [
        ("8 connections", (1, 0), (4, 3)),
        ("10 headers", (6, 5), (8, 7)),
        ("3 routes", (1, 0), (2, 0)),
    ] {
        println!("| {title} | {} | {} |", added(small).time(), added(large).time());
    }
}
