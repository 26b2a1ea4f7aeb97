//! Records the compiler's version, which events report as their runtime, names the kinds of
//! platform that the code tells apart, and prepares the manual for rustdoc.

mod manual;

use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=build");
    let out = std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR");
    manual::write(out.as_ref()).expect("the manual can be read, and OUT_DIR written");
    // One name for the builds in which `src/profiling` can sample.
    println!("cargo::rustc-check-cfg=cfg(has_sampler)");
    let variable = |name| std::env::var(name).unwrap_or_default();
    // These are the targets whose registers the signal handlers can read.
    println!("cargo::rustc-check-cfg=cfg(has_crash_handler)");
    let is_known = variable("CARGO_CFG_TARGET_OS") == "linux"
        && ["x86_64", "aarch64"].contains(&variable("CARGO_CFG_TARGET_ARCH").as_str());
    if is_known {
        println!("cargo::rustc-cfg=has_crash_handler");
    }
    if is_known && !variable("CARGO_FEATURE_PROFILING").is_empty() {
        println!("cargo::rustc-cfg=has_sampler");
    }
    println!("cargo::rustc-check-cfg=cfg(has_symbol_table, is_bare_wasm)");
    let (os, toolchain) = (variable("CARGO_CFG_TARGET_OS"), variable("CARGO_CFG_TARGET_ENV"));
    if os == "linux" || os == "windows" && toolchain == "gnu" {
        println!("cargo::rustc-cfg=has_symbol_table");
    }
    // There the standard library panics when it is asked the time.
    if os == "unknown" && variable("CARGO_CFG_TARGET_FAMILY") == "wasm" {
        println!("cargo::rustc-cfg=is_bare_wasm");
    }

    let output =
        std::env::var_os("RUSTC").and_then(|rustc| Command::new(rustc).arg("-V").output().ok());
    let line = output.and_then(|output| String::from_utf8(output.stdout).ok()).unwrap_or_default();
    if let Some(version) = line.split_whitespace().nth(1) {
        println!("cargo::rustc-env=TRACING_SENTRY_ROUTER_RUSTC={version}");
    }
}
