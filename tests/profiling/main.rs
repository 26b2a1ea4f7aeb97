//! Profiles, through the public API. Work is measured in CPU time, so a busy machine changes nothing.
#![cfg(all(
    target_os = "linux",
    target_env = "gnu",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]

#[path = "../common/mod.rs"]
mod common;

mod continuous;
mod host;
mod launch;
mod platforms;
mod stress;
mod support;
mod transactions;
