//! What the crate needs from the process and the operating system. It imports nothing from the rest.
//!
//! Any thread may call it. Read `fork.rs` first: all shared state of the crate is either an
//! `Inherited`, which a forked child keeps, or a `PerProcess`, which it starts anew.

pub(crate) mod clock;
pub(crate) mod descriptors;
pub(crate) mod diagnostics;
pub(crate) mod exit;
pub(crate) mod fork;
pub(crate) mod host;
pub(crate) mod id_map;
pub(crate) mod mutex;
pub(crate) mod random;
#[cfg(unix)]
pub(crate) mod signals;
pub(crate) mod thread;
pub(crate) mod worker;

pub(crate) use self::mutex::{Guard, lock};

/// FNV-1a. Unlike the standard hasher it is the same in every process and release.
pub(crate) fn stable_hash(bytes: &[u8]) -> u64 {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x0100_0000_01b3);
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, step)
}
