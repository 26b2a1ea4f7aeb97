//! Prints the figures beside their targets.

use std::time::Instant;

use crate::runner::{measure, median};

pub fn heading(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

fn time(nanos: f64) -> String {
    match nanos {
        ..10.0 => format!("{nanos:.1} ns"),
        ..1e3 => format!("{nanos:.0} ns"),
        ..1e5 => format!("{:.1} µs", nanos / 1e3),
        ..1e6 => format!("{:.0} µs", nanos / 1e3),
        _ => format!("{:.1} ms", nanos / 1e6),
    }
}

fn against(ratio: f64, target: f64) -> String {
    format!("{target}x, {}", if ratio >= target { "met" } else { "**missed**" })
}

pub fn calls() {
    heading(&["On the calling thread", "Floor", "Official", "Ours", "Faster by", "Must", "Aim"]);
    for (title, work, must, aim) in [
        ("Request: a root, 10 children, 5 events, sampled", "sampled", 4.0, 7.0),
        ("The same, not sampled", "unsampled", 6.0, 9.0),
        ("Breadcrumb with two fields", "breadcrumb", 3.0, 5.0),
        ("Enter and leave a span", "poll", 4.0, 8.0),
        ("Error with a stack trace and 20 breadcrumbs", "error", 30.0, 100.0),
        
    ] {
        let costs =
            measure([("floor", work), ("official", work), ("ours", work)]).map(|it| it.cost);
        let (ratio, times) = (costs[1] / costs[2], costs.map(time).join(" | "));
        println!(
            "| {title} | {times} | {ratio:.1}x | {} | {} |",
            against(ratio, must),
            against(ratio, aim)
        );
    }
}

pub fn unwanted() {
    heading(&["Unwanted", "No layer of ours", "No route wants it", "The router is off"]);
    let costs = measure(["without", "ours", "ours-off"].map(|subject| (subject, "unwanted")));
    println!("| A span and an event | {} |", costs.map(|it| time(it.cost)).join(" | "));
}

pub fn delivery() {
    heading(&["Per item delivered", "Official", "Ours", "Less by", "Must", "Aim"]);
    for (title, work) in [("transaction", "sampled"), ("error", "error")] {
        let [official, ours] = measure([("official", work), ("ours", work)]);
        let (cpu, bytes) = (official.cpu / ours.cpu, official.bytes / ours.bytes);
        println!(
            "| Process CPU, {title} | {} | {} | {cpu:.1}x | {} | {} |",
            time(official.cpu),
            time(ours.cpu),
            against(cpu, 1.0),
            against(cpu, 2.0)
        );
        println!(
            "| Body bytes, {title} | {:.0} | {:.0} | {bytes:.1}x | {} | |",
            official.bytes,
            ours.bytes,
            against(bytes, 3.0)
        );
    }
}

pub fn growth() {
    heading(&["Growth", "Small", "Large", "Ratio"]);
    let row = |title: &str, small: f64, large: f64| {
        println!("| {title} | {} | {} | {:.2} |", time(small), time(large), large / small)
    };
    for (title, work) in [("Breadcrumb", "breadcrumb"), ("Sampled request", "sampled")] {
        let [one, thousand] = measure([("ours-1", work), ("ours-1000", work)]);
        row(&format!("{title}, 1 to 1,000 routes"), one.cost, thousand.cost);
    }
    for shape in ["flat", "nested"] {
        let (small, large) = (&*format!("{shape}-10"), &*format!("{shape}-1000"));
        let costs = measure([("floor", small), ("floor", large), ("ours", small), ("ours", large)])
            .map(|it| it.cost);
        row(&format!("Per span, 10 to 1,000 {shape}: the floor"), costs[0], costs[1]);
        row(
            &format!("Per span, 10 to 1,000 {shape}: ours above it"),
            costs[2] - costs[0],
            costs[3] - costs[1],
        );
    }
}

pub fn threads() {
    heading(&["Two threads against one", "Floor", "Ours", "Must"]);
    // The floor samples nothing, so one figure of it serves both rows.
    let costs = measure([
        ("floor", "unsampled-1-thread"),
        ("floor", "unsampled-2-threads"),
        ("ours", "unsampled-1-thread"),
        ("ours", "unsampled-2-threads"),
        ("ours", "sampled-1-thread"),
        ("ours", "sampled-2-threads"),
    ]);
    let [floor, unsampled, sampled] = [0, 2, 4].map(|one| costs[one].cost / costs[one + 1].cost);
    for (kind, ours) in [("not sampled", unsampled), ("sampled", sampled)] {
        println!(
            "| Requests, {kind} | {floor:.2}x | {ours:.2}x | {} |",
            against(ours, (floor.min(1.8) * 100.0).floor() / 100.0)
        );
    }
}

pub fn set_up() {
    heading(&["Memory and set-up", "Floor", "Official", "Ours"]);
    let bytes =
        measure(["floor", "official", "ours"].map(|subject| (subject, "bytes-per-request")));
    println!(
        "| Heap bytes per open request | {} |",
        bytes.map(|it| format!("{:.0}", it.cost)).join(" | ")
    );
    let dsn = "https://key@sentry.invalid/1";
    let timed = |build: &dyn Fn() -> Box<dyn std::any::Any>| {
        let once = |_| {
            let start = Instant::now();
            let _built = build();
            start.elapsed().as_nanos() as f64
        };
        time(median((0..11).map(once).collect()))
    };
    let official = timed(&|| Box::new(sentry::init(dsn)));
    let ours = |count| {
        timed(&|| Box::new(crate::subject::routes(count, dsn).build().expect("valid routes")))
    };
    println!("| Building a client; a router of 3 routes | | {official} | {} |", ours(3));
    println!("| Building a router of 1,000 routes | | | {} |", ours(1000));
}
