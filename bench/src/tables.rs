//! Prints the figures of calls in a loop beside their targets.

use std::time::Instant;

use crate::runner::measure;
use crate::sample::{Sample, against, heading};

pub fn calls() {
    heading(&["On the calling thread", "Floor", "Official", "Ours", "Faster by", "Must"]);
    for (title, work, must) in [
        ("Request: a root, 10 children, 5 events, sampled", "sampled", 7.0),
        ("The same, not sampled", "unsampled", 7.0),
        ("Breadcrumb with two fields", "breadcrumb", 4.0),
        ("Enter and leave a span", "poll", 10.0),
        ("Error from a new stack, with 20 breadcrumbs", "error", 60.0),
    ] {
        let costs = measure(["floor", "official", "ours"].map(|it| (it, work))).map(|it| it.cost);
        let (ratio, times) = (costs[1].over(&costs[2]), costs.map(|it| it.time()).join(" | "));
        println!("| {title} | {times} | {ratio:.1}x | {} |", against(ratio, must));
    }
}

pub fn keeping() {
    heading(&["That request", "Not sampled", "Held, then dropped", "Ratio", "At most"]);
    let [plain, held] = measure(["ours", "ours-keeping"].map(|it| (it, "unsampled")));
    let ratio = held.cost.over(&plain.cost);
    let verdict = if ratio <= 1.3 { "met" } else { "**missed**" };
    let (plain, held) = (plain.cost.time(), held.cost.time());
    println!("| With `keep_failed_traces` | {plain} | {held} | {ratio:.2} | 1.3, {verdict} |");
}

pub fn unwanted() {
    heading(&["Unwanted", "No layer of ours", "No route wants it", "The router is off"]);
    let costs = measure(["without", "ours", "ours-off"].map(|subject| (subject, "unwanted")));
    println!("| A span and an event | {} |", costs.map(|it| it.cost.time()).join(" | "));
}

pub fn delivery() {
    heading(&["Per item delivered", "Official", "Ours", "Less by"]);
    for (title, work) in [("transaction", "sampled"), ("error", "error")] {
        let [official, ours] = measure([("official", work), ("ours", work)]);
        let (cpu, bytes) = (official.cpu.over(&ours.cpu), official.bytes.over(&ours.bytes));
        let (theirs, own) = (official.cpu.time(), ours.cpu.time());
        println!("| Process CPU, {title} | {theirs} | {own} | {cpu:.1}x |");
        let (theirs, own) = (official.bytes.median(), ours.bytes.median());
        println!("| Body bytes, {title} | {theirs:.0} | {own:.0} | {bytes:.1}x |");
    }
}

pub fn growth() {
    heading(&["Growth", "Small", "Large", "Ratio"]);
    let row = |title: &str, small: &Sample, large: &Sample| {
        println!("| {title} | {} | {} | {:.2} |", small.time(), large.time(), large.over(small))
    };
    for (title, work) in [("Breadcrumb", "breadcrumb"), ("Sampled request", "sampled")] {
        let [one, thousand] = measure([("ours-1", work), ("ours-1000", work)]);
        row(&format!("{title}, 1 to 1,000 routes"), &one.cost, &thousand.cost);
    }
    for shape in ["flat", "nested"] {
        let (small, large) = (&*format!("{shape}-10"), &*format!("{shape}-1000"));
        let costs = measure([("floor", small), ("floor", large), ("ours", small), ("ours", large)])
            .map(|it| it.cost);
        let title = format!("Per span above the floor, 10 to 1,000 {shape}");
        row(&title, &costs[2].minus(&costs[0]), &costs[3].minus(&costs[1]));
    }
}

pub fn threads() {
    heading(&["Two threads against one", "Floor", "Ours"]);
    // The floor samples nothing, so one figure of it serves both rows.
    let costs = measure([
        ("floor", "unsampled-1-thread"),
        ("floor", "unsampled-2-threads"),
        ("ours", "unsampled-1-thread"),
        ("ours", "unsampled-2-threads"),
        ("ours", "sampled-1-thread"),
        ("ours", "sampled-2-threads"),
    ]);
    let [floor, unsampled, sampled] =
        [0, 2, 4].map(|one| costs[one].cost.over(&costs[one + 1].cost));
    for (kind, ours) in [("not sampled", unsampled), ("sampled", sampled)] {
        println!("| Requests, {kind} | {floor:.2}x | {ours:.2}x |");
    }
}

pub fn set_up() {
    heading(&["Memory and set-up", "Floor", "Official", "Ours"]);
    let bytes =
        measure(["floor", "official", "ours"].map(|subject| (subject, "bytes-per-request")));
    println!(
        "| Heap bytes per open request | {} |",
        bytes.map(|it| format!("{:.0}", it.cost.median())).join(" | ")
    );
    let dsn = "https://key@sentry.invalid/1";
    let timed = |build: &dyn Fn() -> Box<dyn std::any::Any>| {
        let once = |_| {
            let start = Instant::now();
            let _built = build();
            start.elapsed().as_nanos() as f64
        };
        Sample((0..11).map(once).collect()).time()
    };
    let official = timed(&|| Box::new(sentry::init(dsn)));
    let ours = |count| {
        timed(&|| Box::new(crate::subject::routes(count, dsn).build().expect("valid routes")))
    };
    println!("| Building a client; a router of 3 routes | | {official} | {} |", ours(3));
    println!("| Building a router of 1,000 routes | | | {} |", ours(1000));
}
