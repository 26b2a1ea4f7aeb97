//! Records the compiler's version, which events report as their runtime.

use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let output =
        std::env::var_os("RUSTC").and_then(|rustc| Command::new(rustc).arg("-V").output().ok());
    let line = output.and_then(|output| String::from_utf8(output.stdout).ok()).unwrap_or_default();
    if let Some(version) = line.split_whitespace().nth(1) {
        println!("cargo::rustc-env=TRACING_SENTRY_ROUTER_RUSTC={version}");
    }
}
