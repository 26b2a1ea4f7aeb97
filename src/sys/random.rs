//! Fast random numbers for ids and sampling, which differ between a parent and its forked child.

use std::cell::RefCell;
use std::hash::{BuildHasher, RandomState};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::fork::epoch;

thread_local! {
    // No destructor, so it also works while a thread's other locals are being destroyed.
    static GENERATOR: RefCell<Option<(u32, SmallRng)>> = const { RefCell::new(None) };
}

#[inline(never)]
pub(crate) fn u64() -> u64 {
    let next = |generator: &RefCell<Option<(u32, SmallRng)>>| match &mut *generator
        .try_borrow_mut()
        .ok()?
    {
        Some((seeded_in, generator)) if *seeded_in == epoch() => Some(generator.random()),
        _ => None,
    };
    GENERATOR.try_with(next).ok().flatten().unwrap_or_else(first)
}

#[cold]
fn first() -> u64 {
    let mut generator = seeded();
    let number = generator.random();
    GENERATOR.set(Some((epoch(), generator)));
    number
}

/// Uniform in `[0, 1)`.
pub(crate) fn fraction() -> f64 {
    (u64() >> 11) as f64 / (1u64 << 53) as f64
}

#[cold]
#[cfg(not(is_bare_wasm))]
fn seeded() -> SmallRng {
    SmallRng::try_from_rng(&mut rand::rngs::SysRng).unwrap_or_else(|_| {
        let unique = (std::process::id(), std::time::SystemTime::now());
        SmallRng::seed_from_u64(RandomState::new().hash_one(unique))
    })
}

/// Nothing is sent from there, so the numbers need not differ between runs.
#[cfg(is_bare_wasm)]
fn seeded() -> SmallRng {
    SmallRng::seed_from_u64(RandomState::new().hash_one(()))
}
