//! What each client adds to a program's build: crates, time and size. It takes minutes.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::Instant;

const PROJECT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/footprint");

fn cargo(arguments: &[&str], features: &str) -> String {
    let mut command = Command::new(env!("CARGO"));
    command.args(arguments).args(["--features", features]).current_dir(PROJECT);
    let output = command.env("CARGO_TARGET_DIR", "target").output().expect("cargo runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

/// Crates, seconds for a clean release build, and MB when stripped.
fn weigh(features: &str) -> [f64; 3] {
    let tree = cargo(&["tree", "--edges", "normal,build", "--prefix", "none"], features);
    let crates: BTreeSet<_> = tree.lines().map(|line| line.trim_end_matches(" (*)")).collect();
    let _ = std::fs::remove_dir_all(format!("{PROJECT}/target"));
    let start = Instant::now();
    cargo(&["build", "--release"], features);
    let seconds = start.elapsed().as_secs_f64();
    let size = std::fs::metadata(format!("{PROJECT}/target/release/footprint")).expect("a program");
    [crates.len() as f64, seconds, size.len() as f64 / 1e6]
}

pub fn print() {
    crate::sample::heading(&[
        "Added to a program with `tracing`",
        "Crates",
        "Clean release build",
        "Stripped size",
    ]);
    let base = weigh("");
    for (title, features) in [
        ("Official, with the system's OpenSSL", "official"),
        ("Official, with rustls", "official-rustls"),
        ("Ours, with rustls", "ours"),
    ] {
        let with = weigh(features);
        println!(
            "| {title} | {:.0} | {:.0} s | {:.1} MB |",
            with[0] - base[0],
            with[1] - base[1],
            with[2] - base[2]
        );
    }
}
