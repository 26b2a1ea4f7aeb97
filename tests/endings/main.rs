//! What arrives however the process ends, and what a panic costs its host. Each test runs its
//! program in a child process, and signals go to that child alone.
#![allow(unsafe_code)]

#[path = "../common/mod.rs"]
mod common;

#[cfg(target_os = "linux")]
mod crashes;
mod exit;
mod harness;
#[cfg(unix)]
mod hooks;
mod log_level;
#[cfg(target_os = "linux")]
mod names;
#[cfg(unix)]
mod signals;
