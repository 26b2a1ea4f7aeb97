//! Work for the profiler to find in a crate of its own. A call takes well under a millisecond.

use std::hint::black_box;

/// Works out the wages and tax of a small company.
#[inline(never)]
pub fn pay_everyone() {
    for employee in 0..4 {
        black_box(tax(wage(black_box(employee))));
    }
}

/// Pays everyone, then calls other code from inside this crate.
#[inline(never)]
pub fn pay_and_then(next: fn()) {
    pay_everyone();
    next();
    black_box(());
}

#[inline(never)]
fn wage(employee: u64) -> u64 {
    (0..2000).fold(employee, |sum, hour| sum + black_box(hour) % 37)
}

#[inline(never)]
fn tax(wage: u64) -> u64 {
    (1..1000).fold(0, |sum, band| sum + wage / black_box(band))
}
