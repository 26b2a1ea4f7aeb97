//! Profiles two crates at work, and writes what each one's project received as a flame graph.
//!
//! ```sh
//! cargo run --release --example flamegraph -- target/flamegraphs
//! ```

use std::error::Error;
use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde_json::Value;
use test_support::FakeSentry;
use tracing::info_span;
use tracing_sentry_router::{Router, SentryLayer};
use tracing_subscriber::prelude::*;

fn main() -> Result<(), Box<dyn Error>> {
    let folder = PathBuf::from(std::env::args_os().nth(1).unwrap_or("target/flamegraphs".into()));
    let sentry = FakeSentry::start();
    let router = Router::builder()
        .route("payroll", sentry.dsn("payroll"))
        .route("thumbnails", sentry.dsn("thumbnails"))
        .fallback(sentry.dsn("app"))
        .profile_session_sample_rate(1.0)
        .build()?;
    tracing_subscriber::registry().with(SentryLayer::routed(&router)).init();

    router.start_profiler();
    for _ in 0..10 {
        month_end();
    }
    router.stop_profiler();
    if !router.flush(Duration::from_secs(60)) {
        return Err("the profiles did not arrive".into());
    }

    fs::create_dir_all(&folder)?;
    for project in ["payroll", "thumbnails", "app"] {
        let chunks = sentry.project(project).payloads("profile_chunk");
        let stacks: Vec<String> = chunks.iter().filter_map(folded_stacks).flatten().collect();
        if stacks.is_empty() {
            println!("{project}: no samples");
            continue;
        }
        let mut options = inferno::flamegraph::Options::default();
        options.title = format!("Project {project}: {} samples", stacks.len());
        options.image_width = Some(1200);
        options.deterministic = true;
        let path = folder.join(project).with_extension("svg");
        let lines = stacks.iter().map(String::as_str);
        inferno::flamegraph::from_lines(&mut options, lines, File::create(&path)?)?;
        println!("{}: {} samples", path.display(), stacks.len());
    }
    Ok(())
}

#[inline(never)]
fn month_end() {
    // In a span, a sample goes to the span's project.
    info_span!(target: "payroll", "pay").in_scope(|| repeat(300, payroll::pay_everyone));
    // Outside any, it goes to the innermost routed crate on its stack, or else to the fallback.
    repeat(100, thumbnails::render);
    repeat(100, write_report);
}

#[inline(never)]
fn write_report() {
    let mut lines: Vec<String> = (0..1000).map(|number| format!("{number:x}")).collect();
    lines.sort();
    std::hint::black_box(lines);
}

fn repeat(millis: u64, work: fn()) {
    let start = Instant::now();
    while start.elapsed() < Duration::from_millis(millis) {
        work();
    }
}

/// A line such as `outer;inner 1` for each sample of a chunk.
fn folded_stacks(chunk: &Value) -> Option<Vec<String>> {
    let profile = &chunk["profile"];
    let at = |list: &str, index: &Value| profile[list].get(index.as_u64()? as usize);
    let name = |index| at("frames", index)?["function"].as_str();
    let mut lines = Vec::new();
    for sample in profile["samples"].as_array()? {
        let stack = at("stacks", &sample["stack_id"])?.as_array()?.iter().rev();
        let names: Vec<_> =
            stack.map(|index| name(index).unwrap_or("?").replace(';', ",")).collect();
        // An empty stack marks the start of idle time.
        if !names.is_empty() {
            lines.push(names.join(";") + " 1");
        }
    }
    Some(lines)
}
